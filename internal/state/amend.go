package state

import (
	"bytes"
	"errors"
	"slices"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
)

// ErrRevised refuses a change to an account that has changed meanwhile.
var ErrRevised = errors.New("the account has a later revision")

// Amend changes an account, as [wire.Amend] describes.
type Amend struct {
	User     string
	Revision uint64
	Ways     []wire.Way
	Keyring  wire.SealedKeyring
	Create   record.Encoded
	Drop     *record.LogID
	Identity *wire.Succession `cbor:",omitempty"`
}

func (cmd *Amend) apply(c *change) error {
	account, err := c.User(cmd.User)
	switch {
	case err != nil:
		return err
	case account.Revision == cmd.Revision+1 && bytes.Equal(account.Keyring, cmd.Keyring):
		return nil // a repeat
	case account.Revision != cmd.Revision:
		return ErrRevised
	}
	account.Revision, account.Ways, account.Keyring = cmd.Revision+1, cmd.Ways, cmd.Keyring
	if cmd.Identity != nil {
		if err := c.succeed(cmd.User, &account, cmd.Identity); err != nil {
			return err
		}
	}
	if err := account.checkKeys(); err != nil {
		return err
	}
	if cmd.Create != nil {
		if err := c.createLog(cmd.User, &account, cmd.Create); err != nil {
			return err
		}
	}
	if cmd.Drop != nil {
		if err := c.dropLog(&account, *cmd.Drop); err != nil {
			return err
		}
	}
	c.set(key(rowAccount, []byte(cmd.User)), account)
	return nil
}

func (a *Account) checkKeys() error {
	size := len(a.Keyring) + len(a.Keys.Mail) + len(a.Keys.Sharing)
	for _, way := range a.Ways {
		if size += len(way.Params) + len(way.Wrapped); way.Voucher != nil {
			size += len(way.Voucher.Signature) + len(slices.Concat(way.Voucher.Chain...)) + len(way.Voucher.Chain)
		}
	}
	switch {
	case len(a.Ways) == 0 || len(a.Ways) > wire.MaxWays:
		return fault.Invalid.Errorf("an account has 1 to %d ways in, not %d", wire.MaxWays, len(a.Ways))
	case size > maxKeys:
		return fault.Invalid.Errorf("a keyring of %d bytes is over the limit of %d", size, maxKeys)
	}
	return nil
}

// createLog makes sure, by the first record's signature, that the user holds
// the key that policies know them by.
func (c *change) createLog(user string, account *Account, genesis record.Encoded) error {
	first, err := c.decodeRecord(genesis)
	if err != nil {
		return err
	}
	authority, err := record.Genesis(first)
	if err != nil || authority.Policy.WriterIndex(account.Signer) != 0 {
		return fault.Denied.Errorf("the database's first record is not signed by its owner")
	}
	_, exists := c.Log(authority.Log)
	if _, dropped := c.raw(key(rowDropped, authority.Log[:])); exists || dropped {
		return fault.Denied.Errorf("this database has been made before")
	}
	if len(account.Logs) >= wire.MaxDatabases {
		return fault.Invalid.Errorf("an account is limited to %d databases; drop one first", wire.MaxDatabases)
	}
	if err := c.checkQuota(account, int64(len(genesis)), false); err != nil {
		return err
	}
	account.Logs = append(account.Logs, authority.Log)
	c.extend(&Log{ID: authority.Log, Owner: user, Floor: 1, First: 1}, first)
	return nil
}
