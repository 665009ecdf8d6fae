package keyring

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
)

// askFormat starts to find out which format new things should have. That is the newest
// that the node says it serves, or that the device has seen it serve.
func (a Account) askFormat(ctx context.Context) func() (record.Format, error) {
	newest := cmp.Or(a.Newest, record.Newest)
	if a.Memory.Format >= newest {
		return func() (record.Format, error) { return newest, nil }
	}
	pending := wire.Send(ctx, a.Conn, &wire.Formats{})
	return func() (record.Format, error) {
		reply, err := pending()
		if errors.Is(err, fault.Denied) { // It is of an earlier zdb.
			reply, err = &wire.FormatsReply{}, nil
		}
		if err != nil {
			return 0, err
		}
		return min(max(reply.Newest, a.Memory.Format, record.Format1), newest), nil
	}
}

// warnOfOldFormat is due because a node can lie about what it serves.
func (a Account) warnOfOldFormat(format record.Format, made string) {
	if format < cmp.Or(a.Newest, record.Newest) {
		a.warn(fmt.Sprintf("the new %s has format %d, which guards less against a node that lies, since the swarm says that it serves no newer one; "+
			"run `zdb upgrade` once all its pinning nodes are upgraded and running", made, format))
	}
}

// ServedFormat returns the newest format that the swarm and this program have in common.
func (s *Session) ServedFormat(ctx context.Context) (record.Format, error) {
	a := s.account
	_, a.Memory = s.latest()
	return a.askFormat(ctx)()
}

// ErrMoreDatabases says that the account has gained a database during its upgrade.
var ErrMoreDatabases = errors.New("the account has another database")

// Upgrade raises the keyring's format, once all its databases have that format.
func (s *Session) Upgrade(ctx context.Context, format record.Format, upgraded []record.LogID) error {
	return s.Amend(ctx, func(k *Keyring) error {
		for _, d := range k.Databases {
			if !slices.Contains(upgraded, d.Log) {
				return ErrMoreDatabases
			}
		}
		k.raise(format)
		return nil
	})
}
