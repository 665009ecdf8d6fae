package state

import (
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/wire"
)

// Roster returns the swarm's members. Its epoch is 0 if none was ever set.
func (r *Reader) Roster() (roster wire.Roster) {
	r.row(key(rowRoster), &roster)
	return roster
}

// SetRoster replaces the roster with one of a later epoch.
type SetRoster struct {
	Roster wire.Roster
	Spend  *Ticket // the invitation of a member that it adds
}

func (cmd *SetRoster) apply(c *change) error {
	if cmd.Roster.Epoch <= c.Roster().Epoch {
		return fault.Failed.Errorf("the swarm's members changed meanwhile: try again")
	}
	if cmd.Spend != nil {
		if _, err := c.spend(*cmd.Spend); err != nil {
			return err
		}
	}
	c.set(key(rowRoster), cmd.Roster)
	return nil
}
