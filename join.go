package zdb

import (
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/wire"
)

var errNoSwarm = fault.Failed.Errorf("this build cannot join a swarm")

func (o *opening) join(string) error { return errNoSwarm }

func (o *opening) dial() (wire.Conn, error) { return nil, errNoSwarm }

func (o *opening) remember(wire.Conn) error {
	if o.known {
		return nil
	}
	return o.folder.save(o.profile)
}
