package state

import (
	"github.com/dustin/go-humanize"

	"github.com/zdb/zdb/internal/fault"
)

// Used returns the bytes that an account's logs take, with their history.
func (r *Reader) Used(account *Account) (used int64) {
	for _, id := range account.Logs {
		if log, found := r.Log(id); found {
			used += log.Stored() + r.sharedBytes(log)
		}
	}
	return used
}

// upkeepRoom is how far past a quota upkeep may go. Deleting writes before it
// frees: a record, then a copy of each block that it changes. The node cannot
// tell such writes from others, so this is also what a lying client gains.
func upkeepRoom(quota int64) int64 { return 2*quota + 1<<20 }

func (r *Reader) checkQuota(account *Account, adding int64, upkeep bool) error {
	if account.Quota == 0 {
		return nil
	}
	used, limit := r.Used(account), account.Quota
	if upkeep {
		limit = max(limit, account.Had)
		limit += upkeepRoom(limit)
	}
	if used+adding <= limit {
		return nil
	}
	size := func(n int64) string { return humanize.Bytes(uint64(n)) }
	return fault.Denied.Errorf("over quota: %s of %s is used, and this write needs at least %s more; delete data and free its history with `zdb retain 0`, or ask the operator for more",
		size(used), size(account.Quota), size(adding))
}

// CheckQuota fails if a log's owner may not store so many more bytes.
func (r *Reader) CheckQuota(log *Log, adding int64, upkeep bool) error {
	account, _ := r.Account(log.Owner)
	return r.checkQuota(&account, adding, upkeep)
}

// SetUser is what an operator changes of an account. Nil fields stay as they are.
type SetUser struct {
	User     string
	Quota    *int64
	Disabled *bool
}

func (cmd *SetUser) apply(c *change) error {
	account, err := c.User(cmd.User)
	if err != nil {
		return err
	}
	if cmd.Quota != nil {
		if account.Quota = *cmd.Quota; account.Quota < 0 || account.Quota > 1<<60 {
			return fault.Invalid.Errorf("a quota cannot be %d bytes; 0 is no limit", account.Quota)
		}
		account.Had = c.Used(&account)
	}
	if cmd.Disabled != nil {
		account.Disabled = *cmd.Disabled
	}
	c.set(key(rowAccount, []byte(cmd.User)), account)
	return nil
}

// Users visits the accounts in the order of their names.
func (r *Reader) Users(visit func(user string, account *Account)) {
	r.under(key(rowAccount), func(user, value []byte) bool {
		var account Account
		if r.decode(value, &account) {
			visit(string(user), &account)
		}
		return true
	})
}
