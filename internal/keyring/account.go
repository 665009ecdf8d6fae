package keyring

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
)

// An Account is a user's place on a node, before they are in.
type Account struct {
	Scope
	Conn wire.Conn
	// Credentials are tried in order at a login. In a new account each is a way in.
	Credentials []Credential
	// Memory is what this device has kept of the account.
	Memory Memory
	// Usual, if set, are the parameters of the way in to try before asking the node for any.
	Usual wire.WayParams
	// Remember, if set, is told of each change to it.
	Remember func(Memory)
	// Log, if set, gets the warnings that the user should see.
	Log *slog.Logger
	// Newest, if set, is the newest format to make anything in.
	Newest record.Format
	// Now, if set, replaces time.Now for the date of a database's first record.
	Now func() time.Time
}

func (a Account) now() time.Time {
	if a.Now == nil {
		return time.Now()
	}
	return a.Now()
}

func (a Account) warn(message string) {
	if a.Log != nil {
		a.Log.Warn(message, "account", a.User)
	}
}

// Enrol makes the account with its first database, and logs in.
func (a Account) Enrol(ctx context.Context, invitation []byte, first DatabaseSpec) (*Session, error) {
	served := a.askFormat(ctx)
	// Nobody should type a new passphrase twice only to hear this.
	if _, err := wire.Call(ctx, a.Conn, &wire.Ways{User: a.User}); err == nil {
		return nil, fault.Denied.Errorf("the name %q is taken; log in if it is yours, or choose another", a.User)
	} else if !errors.Is(err, fault.NotFound) {
		return nil, err
	}
	k := New(a.User)
	var entry *Way
	for _, c := range a.Credentials {
		way, err := NewWay(ctx, a.Scope, c)
		if err != nil {
			return nil, err
		}
		if k.Ways = append(k.Ways, way.WayIn()); entry == nil {
			entry = way
		}
	}
	return a.install(ctx, invitation, k, entry, first, served)
}

// Install is [Account.Enrol] for a keyring that has its ways in, of which entry is one.
func (a Account) Install(ctx context.Context, invitation []byte, k *Keyring, entry *Way, first DatabaseSpec) (*Session, error) {
	return a.install(ctx, invitation, k, entry, first, a.askFormat(ctx))
}

func (a Account) install(ctx context.Context, invitation []byte, k *Keyring, entry *Way, first DatabaseSpec, served func() (record.Format, error)) (*Session, error) {
	format, err := served()
	if err != nil {
		return nil, err
	}
	k.raise(format)
	genesis, err := k.addDatabase(first, format, a.now())
	if err != nil {
		return nil, err
	}
	enrol := &wire.Enrol{Invitation: invitation, User: a.User, Signer: k.Identity.Signer().PublicKey(), Keys: k.Identity.PublicKeys(), Genesis: genesis}
	if enrol.Keyring, enrol.Ways, err = k.Seal(); err != nil {
		return nil, err
	}
	if _, err := wire.Write(ctx, a.Conn, enrol); err != nil {
		return nil, err
	}
	a.warnOfOldFormat(format, "account")
	a.Memory = Memory{Keyring: keyringMark(enrol.Keyring)}
	s := newSession(a)
	err = s.enter(ctx, entry)
	if errors.Is(err, fault.NotFound) {
		err = fault.Corrupt.Errorf("the node does not have the account %q, which it has just made", a.User)
	}
	return s, err
}

// Login proves a credential and opens the keyring. It fails with
// fault.NotFound if the node has no such user.
func (a Account) Login(ctx context.Context) (*Session, error) {
	s := newSession(a)
	unlock := func(offered ...wire.WayParams) error {
		_, _, err := Unlock(ctx, a.Scope, a.Credentials, offered, func(way *Way) error { return s.enter(ctx, way) })
		return err
	}
	// Even if its answer is not needed, this dials while the passphrase is hashed.
	asked := wire.Send(ctx, a.Conn, &wire.Ways{User: a.User})
	refusal := unlock(a.Usual)
	if fault.KindOf(refusal) != fault.Denied {
		return s, refusal
	}
	ways, err := asked()
	if err != nil {
		return nil, err
	}
	untried := slices.DeleteFunc(ways.Params, func(p wire.WayParams) bool { return bytes.Equal(p, a.Usual) })
	if err := unlock(untried...); !errors.Is(err, errNoSuchWay) {
		return s, err
	}
	return nil, refusal
}

// Transplant returns a copy of the keyring for a new account with no databases,
// and its way in for the credential that opened k by way.
//
// Under another name it gets a new identity, since a node gives one to only one
// account. Passphrases are salted with the name, so only the given one comes along.
func (k *Keyring) Transplant(ctx context.Context, s Scope, way *Way, c Credential) (*Keyring, *Way, error) {
	fresh := New(s.User)
	fresh.Ways, fresh.Contacts = slices.Clone(k.Ways), k.Contacts
	if s.User == k.User {
		fresh.Identity = k.Identity
		return fresh, way, nil
	}
	fresh.Ways = slices.DeleteFunc(fresh.Ways, func(w WayIn) bool { return KindOf(w.Params) == KindPassphrase })
	passphrase, ok := c.(*Passphrase)
	if !ok {
		return fresh, way, nil
	}
	way, err := passphrase.resalt(ctx, s)
	if err != nil {
		return nil, nil, err
	}
	fresh.Ways = append(fresh.Ways, way.WayIn())
	return fresh, way, nil
}
