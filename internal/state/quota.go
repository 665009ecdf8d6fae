package state

import (
	"iter"
	"math"
	"sync"

	"github.com/dustin/go-humanize"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/history"
	"github.com/zdb/zdb/internal/record"
)

// What an account is charged for the rows that go with its data.
const (
	versionBytes = 32      // a version's hash, which is kept for good
	gateBytes    = 34      // a gate key
	keysBytes    = 2 << 10 // a grant's terms, or a retired identity
)

// Used returns the bytes that an account takes, with its history.
func (r *Reader) Used(account *Account) int64 {
	used := account.Retired * keysBytes
	for log := range r.logsOf(account) {
		used += log.footprint() + r.policyBytes(log)
		if log.Shared {
			gates, _ := r.raw(key(rowGates, log.ID[:]))
			used += int64(len(gates))
		}
		if log.Tagged > 0 {
			r.under(key(rowTag, log.ID[:]), func(_, tag []byte) bool {
				used += int64(len(tag))
				return true
			})
		}
	}
	return used
}

// logsOf returns an account's databases and their shares.
func (r *Reader) logsOf(account *Account) iter.Seq[*Log] {
	return func(yield func(*Log) bool) {
		for _, id := range account.Logs {
			log, found := r.Log(id)
			if !found {
				continue
			}
			for _, each := range append(r.Shares(log), log) {
				if !yield(each) {
					return
				}
			}
		}
	}
}

// footprint is the part of a log's bytes that its summary tells.
func (l *Log) footprint() int64 {
	size := l.Stored() + int64(l.Head)*versionBytes
	if l.Share != nil {
		size += l.Share.GrantBytes + int64(l.Share.Grants)*keysBytes
	}
	return size
}

// policySizes remembers how many bytes a log's policies take, by the hash of the last.
// Each policy signs the one before it, so a sum stays right. A nil one remembers nothing.
type policySizes struct {
	mu   sync.Mutex
	sums map[history.Hash]int64
}

// maxPolicySums bounds the sums that are no longer needed.
const maxPolicySums = 1 << 16

func (p *policySizes) get(last history.Hash) (int64, bool) {
	if p == nil {
		return 0, false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	sum, found := p.sums[last]
	return sum, found
}

func (p *policySizes) put(last history.Hash, sum int64) {
	if p == nil {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.sums == nil || len(p.sums) >= maxPolicySums {
		p.sums = map[history.Hash]int64{}
	}
	p.sums[last] = sum
}

// policyBytes returns the size of the copies of a log's policies that are never pruned.
func (r *Reader) policyBytes(log *Log) int64 {
	sum, known := r.policies.get(log.Authority.Hash())
	if known {
		return sum
	}
	r.under(key(rowPolicy, log.ID[:]), func(_, policy []byte) bool {
		sum += int64(len(policy))
		return true
	})
	if r.broken == nil {
		r.policies.put(log.Authority.Hash(), sum)
	}
	return sum
}

// loan is how far past a quota upkeep may go. Deleting writes before it frees, and the
// node cannot tell such writes from others, so this is also what a lying client gains.
// It is the least that always lets a fold through, and a fold's size grows with the
// square root of its database's.
func loan(quota int64) int64 {
	const least = 1 << 20
	return max(least, int64(math.Sqrt(float64(quota)*least)))
}

func overQuota(used, quota, adding int64, upkeep bool) error {
	size := func(n int64) string { return humanize.Bytes(uint64(n)) }
	step := "delete data and free its history with `zdb retain 0`"
	if upkeep {
		step = "free the history with `zdb retain 0` and delete less at a time"
	}
	return fault.Denied.Errorf("over quota: %s of %s is used, and this write needs at least %s more; %s, or ask the operator for more",
		size(used), size(quota), size(adding), step)
}

// counted is [Reader.Used] as the first zdb reckoned it.
func (r *Reader) counted(account *Account) (used int64) {
	for log := range r.logsOf(account) {
		used += log.Stored()
		if log.Share != nil {
			used += log.Share.GrantBytes
		}
	}
	return used
}

// checkQuota is the rule of the first zdb. Nodes of every age must make the same of a
// command, so it stays. The leader holds users to the stricter one of a [Trial].
func (r *Reader) checkQuota(account *Account, adding int64, upkeep bool) error {
	if account.Quota == 0 {
		return nil
	}
	used, limit := r.counted(account), account.Quota
	if upkeep {
		limit = 3*max(limit, account.Had) + 1<<20
	}
	if used+adding <= limit {
		return nil
	}
	return overQuota(used, account.Quota, adding, upkeep)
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
		account.Had = c.counted(&account)
		if c.Format() >= record.Format2 { // Then no pinning node is of the first zdb.
			account.Had = c.Used(&account)
		}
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
