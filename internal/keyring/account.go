package keyring

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
)

// An Account is a user's place on a node.
type Account struct {
	Conn wire.Conn
	User string
	// Passphrase is called once the node is known to answer. isNew says that it
	// is being chosen.
	Passphrase func(ctx context.Context, isNew bool) (string, error)
	Cost       Cost
}

// Enrol makes the account with its first database, and logs in.
func (a Account) Enrol(ctx context.Context, invitation []byte, database string) (*Keyring, error) {
	if _, err := wire.Call(ctx, a.Conn, &wire.Ways{User: a.User}); err == nil {
		return nil, fault.Denied.Errorf("the name %q is taken; log in if it is yours, or choose another", a.User)
	} else if !errors.Is(err, fault.NotFound) {
		return nil, err
	}
	passphrase, err := a.Passphrase(ctx, true)
	if err != nil {
		return nil, err
	}
	way, err := NewPassphrase(a.User, passphrase, a.Cost)
	if err != nil {
		return nil, err
	}
	k := New(a.User)
	genesis, err := k.NewDatabase(database, record.Header{Time: time.Now()})
	if err != nil {
		return nil, err
	}
	enrol := &wire.Enrol{Invitation: invitation, User: a.User, Signer: k.PublicKey(), Way: way.Wrap(k), Keyring: k.Seal(), Genesis: genesis}
	if _, err := wire.Call(ctx, a.Conn, enrol); err != nil {
		return nil, err
	}
	return a.enter(ctx, way)
}

// Login proves the passphrase and opens the keyring. It fails with
// fault.NotFound if the node has no such user.
func (a Account) Login(ctx context.Context) (*Keyring, error) {
	ways, err := wire.Call(ctx, a.Conn, &wire.Ways{User: a.User})
	if err != nil {
		return nil, err
	}
	i := slices.IndexFunc(ways.Params, IsPassphrase)
	if i < 0 {
		return nil, fault.Denied.Errorf("the account %q has no passphrase that this version of zdb can use", a.User)
	}
	passphrase, err := a.Passphrase(ctx, false)
	if err != nil {
		return nil, err
	}
	way, err := Passphrase(a.User, passphrase, ways.Params[i], a.Cost)
	if err != nil {
		return nil, err
	}
	k, err := a.enter(ctx, way)
	if errors.Is(err, fault.Denied) {
		return nil, fault.Denied.Errorf("wrong passphrase for user %q; check it and try again", a.User)
	}
	return k, err
}

func (a Account) enter(ctx context.Context, way *Way) (*Keyring, error) {
	released, err := a.Conn.Login(ctx, a.User, way)
	if err != nil {
		return nil, err
	}
	return way.Open(a.User, released)
}
