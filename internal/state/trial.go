package state

import (
	"errors"
	"math"
	"time"

	"github.com/zdb/zdb/internal/clock"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
)

// Limits that only a trial checks.
const (
	maxCommand = 4<<20 + 64<<10 // a request, and what the node adds to it
	maxNewRow  = 2 << 20
	// A log keeps this much of its tail and of its policies for the removal of a
	// writer, so that no writer can prevent that. Other ways out get half of the latter.
	tailReserve   = wire.MaxTail / 2
	policyReserve = 4 << 20
)

// A Trial is what a user's command would do if it were applied now.
//
// The leader tries each such command before it gives it to Raft. One that would be
// refused then costs no node a write. And the leader can hold users to rules that
// older nodes lack, since no node has to agree on a command that it never sees.
type Trial struct {
	// Format is set if the state must first be raised to it.
	Format record.Format
	// Growth is how many more bytes the account would use.
	Growth int64
	// Idle is set if it would change nothing, as when it repeats an earlier one.
	Idle bool

	// again is the size of the blocks that it uploads once more. They are no growth,
	// unless their earlier upload is given up before it is applied.
	again int64

	account Account
	used    int64
	purpose purpose
	store   int64 // the size of the oblivious store that the command concerns, if any
	largest int64 // and that of the account's largest
	saved   map[record.LogID]*Log
}

// A purpose decides how far a command may take an account past its quota.
type purpose int

const (
	ordinary purpose = iota
	// upkeep deletes or folds, by its client's word. It may use the account's [loan].
	upkeep
	// wayOut ends a writer's or a thief's access, or undoes what filled the account.
	wayOut
)

// add and claim do nothing outside a trial.
func (t *Trial) add(bytes int64) {
	if t != nil {
		t.Growth += bytes
	}
}

func (t *Trial) claim(p purpose) {
	if t != nil {
		t.purpose = p
	}
}

// rewrites lends an oblivious database its own size. Even a read can have to write
// all its buckets anew before it frees the old ones.
func (t *Trial) rewrites(log *Log) {
	if log.Authority.Policy.Oblivious {
		t.store = log.BlockBytes
	}
}

// IsWayOut reports whether the command should get through however full the account is.
func (t *Trial) IsWayOut() bool { return t.purpose == wayOut }

// Room returns the most bytes that the command can come to add.
func (t *Trial) Room() int64 { return max(t.Growth, 0) + t.again }

// WithinQuota reports whether the account is within its quota, with the bytes of other commands that are under way.
func (t *Trial) WithinQuota(underWay int64) bool { return t.used+underWay <= t.account.Quota }

// CheckQuota fails if the account has no room for the command, besides the bytes of others that
// are under way. Other writers get only half of the loan, so that the owner can delete after them.
func (t *Trial) CheckQuota(underWay int64, byOwner bool) error {
	limit := t.account.Quota
	switch {
	case limit == 0 || t.Growth <= 0:
		limit = math.MaxInt64
	case t.purpose != ordinary:
		limit = max(limit, t.account.Had)
		if byOwner {
			limit += loan(limit) + min(max(t.store, t.largest), limit)
		} else {
			limit += loan(limit)/2 + min(t.store, limit)
		}
	}
	if t.used+underWay+t.Growth <= limit {
		return nil
	}
	return overQuota(t.used+underWay, t.account.Quota, t.Growth, t.purpose != ordinary)
}

// Try returns the refusal that a command would meet now, and changes nothing. payer is
// the user whose quota it counts against.
func (m *Machine) Try(command Command, payer string, now clock.Reading) (*Trial, error) {
	if err := checkEncoding(command); err != nil {
		return nil, err
	}
	snapshot := m.snapshot() // A large command takes long, and Read would hold up all others.
	t := &Trial{saved: map[record.LogID]*Log{}}
	c := &change{
		Reader: Reader{rows: snapshot.rows, policies: &m.policies},
		writes: m.disk.DB.NewBatch(), now: TimeOf(command, now).UnixNano(), trial: t,
	}
	refused := command.apply(c)
	if refused == nil {
		refused = c.checkRows()
		c.weigh(payer)
		t.Idle = c.writes.Empty()
	}
	if err := errors.Join(c.broken, c.writes.Close(), snapshot.Close()); err != nil {
		return nil, m.disk.Explain(err)
	}
	return t, refused
}

// checkEncoding refuses a command that would be too long for Raft's log, or would stop
// the nodes that read it. A short request can decode to a long command, since an empty
// string of bytes passes for an array of any length.
func checkEncoding(command Command) error {
	encoded := Encode(command, time.Time{})
	if len(encoded) > maxCommand {
		return fault.Invalid.Errorf("the request takes %d bytes as it is stored, over the limit of %d", len(encoded), maxCommand)
	}
	if _, err := Decode(0, encoded); err != nil {
		return fault.Invalid.Errorf("the request has a value that cannot be stored: %.200s", err)
	}
	return nil
}

// checkRows refuses a row that a snapshot could not carry to another node.
func (c *change) checkRows() error {
	for rows := c.writes.Reader(); ; {
		_, _, value, more, err := rows.Next()
		if !more {
			return err
		}
		if len(value) > maxNewRow {
			return fault.Invalid.Errorf("the request would store a row of %d bytes, over the limit of %d", len(value), maxNewRow)
		}
	}
}

func (c *change) weigh(payer string) {
	t := c.trial
	t.account, _ = c.Account(payer)
	if t.account.Quota == 0 {
		t.Growth = 0
		return
	}
	t.used = c.Used(&t.account)
	if t.used > t.account.Quota { // Only then can another database have borrowed.
		t.largest = c.largestStore(&t.account)
	}
	for id, after := range t.saved {
		t.Growth += after.footprint()
		if before, found := c.Log(id); found {
			t.Growth -= before.footprint()
		}
	}
}

func (r *Reader) largestStore(account *Account) (size int64) {
	for log := range r.logsOf(account) {
		if log.Authority.Policy.Oblivious {
			size = max(size, log.BlockBytes)
		}
	}
	return size
}

// tryAppend takes the log after its record r, which leaves next in force.
func (c *change) tryAppend(log *Log, r *record.Record, next *record.Authority, cmd *Append) error {
	if c.trial == nil {
		return nil
	}
	c.trial.rewrites(log)
	if len(cmd.Lists) > 0 && !r.Kind.HasLists() {
		return fault.Invalid.Errorf("record %d comes with block lists, and is of a kind that has none", r.Version)
	}
	removes := next.RemovedSince(r.Version - 1)
	switch {
	case removes, endsRetention(log.Authority, next), next.Policy.Epoch > log.Authority.Policy.Epoch:
		c.trial.claim(wayOut)
	case cmd.Upkeep && r.Kind == record.KindBulk && r.Writer == 0: // as a repair or a revocation is
		c.trial.claim(wayOut)
	case cmd.isUpkeep(r):
		c.trial.claim(upkeep)
	}
	if !removes && !r.Kind.HasTrees() && log.Written-log.TailOffset > 2*wire.MaxTail-tailReserve {
		return fault.Failed.Errorf("the log's tail is over its limit of %d bytes: it must be folded first", wire.MaxTail)
	}
	if r.Kind != record.KindPolicy {
		return nil
	}
	limit := int64(wire.MaxPolicies)
	if removes {
		limit += policyReserve
	} else if c.trial.IsWayOut() || next.Format > log.Authority.Format {
		limit += policyReserve / 2
	}
	if before, _ := c.Log(log.ID); c.policyBytes(before)+int64(len(r.Encoded)) > limit {
		return fault.Failed.Errorf("the database's writers, keys and retention have changed so often that their history is at its limit of %d bytes: move the data with `zdb db copy`", wire.MaxPolicies)
	}
	return nil
}

// tryUpload keeps a block's rows from costing the nodes far more than its quota.
func (c *change) tryUpload(log *Log, cmd *Upload) error {
	if c.trial == nil {
		return nil
	}
	if cmd.Upkeep {
		c.trial.claim(upkeep)
	}
	c.trial.rewrites(log)
	owner, _ := c.Account(log.Owner)
	for _, block := range cmd.Blocks {
		if block.Size < wire.MinBlock && owner.Quota > 0 {
			return fault.Invalid.Errorf("a block of %d bytes is under the limit of %d", block.Size, wire.MinBlock)
		}
		if entry, known := c.block(block.ID); known && entry.Upload != nil {
			c.trial.again += int64(block.Size)
		}
	}
	return nil
}

// tryTerms keeps a thief of the owner's keys from granting to their own in a reader's name.
func (c *change) tryTerms(t *wire.Terms, reader *Account) error {
	if c.trial == nil {
		return nil
	}
	if keyBytes(t.Keys) > maxPublicKeys || wire.Fingerprint(t.Signer, t.Keys) != wire.Fingerprint(reader.Signer, reader.Keys) {
		return fault.Invalid.Errorf("the keys in a grant are not those of its reader, %q", t.Reader)
	}
	return nil
}
