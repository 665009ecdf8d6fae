package state

import (
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
)

// Format returns the newest format that the state may hold.
func (r *Reader) Format() record.Format {
	format := record.Format1
	r.row(key(rowFormat), &format)
	return format
}

// Raise lets the state hold a newer format.
//
// All nodes must make the same of each command. Before this one, a node refuses what
// is of the newer format, just as one does that does not know it. At this one, such a
// node stops and asks for an upgrade. So the leader gives it only once all pinning nodes
// know the format, and only when a user needs it, since no node can go back afterwards.
type Raise struct{ Format record.Format }

func (cmd *Raise) apply(c *change) error {
	if cmd.Format > c.Format() {
		c.set(key(rowFormat), cmd.Format)
		disk.RaiseFormat(c.writes, byte(cmd.Format))
	}
	return nil
}

// needFormat fails unless the state may hold a format. A trial only notes the need.
func (c *change) needFormat(format record.Format) error {
	if format == record.Format1 || format <= c.Format() {
		return nil
	}
	if c.trial == nil {
		return fault.Invalid.Errorf("the swarm does not serve format %d yet", format)
	}
	c.trial.Format = format
	return nil
}

// decodeRecord reads a record that a user has sent.
func (c *change) decodeRecord(encoded record.Encoded) (*record.Record, error) {
	r, err := record.Decode(encoded)
	if err != nil {
		return nil, fault.Invalid.Errorf("%w", err)
	}
	return r, c.needFormat(r.Format)
}
