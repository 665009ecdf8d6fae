package state

import (
	"crypto/sha256"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
)

const (
	maxUserName = 128
	maxKeys     = 256 << 10 // a way and a keyring together
)

// An Account is a user's key material, which the node cannot read.
type Account struct {
	Signer  record.PublicKey
	Ways    []wire.Way
	Keyring wire.SealedKeyring
}

// Account looks a user up.
func (r *Reader) Account(user string) (account Account, found bool) {
	found = r.row(key(rowAccount, []byte(user)), &account)
	return account, found
}

// A Ticket names an invitation. The secret that it is made from is never stored.
type Ticket [sha256.Size]byte

// TicketOf returns the ticket for an invitation's secret.
func TicketOf(secret []byte) Ticket {
	return sha256.Sum256(append([]byte("zdb invitation\x00"), secret...))
}

// An Invitation is the right to enrol once.
type Invitation struct {
	Role    wire.Role
	Expires time.Time
}

// Invite stores an invitation, and forgets those that have expired.
type Invite struct {
	Ticket Ticket
	Invitation
}

func (cmd *Invite) apply(c *change) error {
	c.under(key(rowInvitation), func(ticket, value []byte) bool {
		var old Invitation
		if c.decode(value, &old) && old.Expires.UnixNano() <= c.now {
			c.delete(key(rowInvitation, ticket))
		}
		return true
	})
	c.set(key(rowInvitation, cmd.Ticket[:]), cmd.Invitation)
	return nil
}

func (c *change) spend(ticket Ticket) (Invitation, error) {
	var invitation Invitation
	if !c.row(key(rowInvitation, ticket[:]), &invitation) || invitation.Expires.UnixNano() <= c.now {
		return invitation, fault.Denied.Errorf("the token is used up, expired or not from this swarm: get a new one with `zdbnode invite`")
	}
	c.delete(key(rowInvitation, ticket[:]))
	return invitation, nil
}

// Enrol makes an account and its first log.
type Enrol struct {
	Ticket  *Ticket // nil where no invitation is needed
	User    string
	Account Account
	Genesis record.Encoded
}

func (cmd *Enrol) apply(c *change) error {
	first, authority, err := cmd.check()
	if err != nil {
		return err
	}
	var signerOf string
	signerKey := key(rowSigner, cmd.Account.Signer[:])
	signerTaken := c.row(signerKey, &signerOf)
	_, logExists := c.Log(authority.Log)
	if signerOf == cmd.User && logExists {
		return nil // a repeat
	}
	if cmd.Ticket != nil {
		invitation, err := c.spend(*cmd.Ticket)
		if err != nil {
			return err
		}
		if invitation.Role != wire.RoleUser {
			return fault.Denied.Errorf("the token is for a %s node: get one with `zdbnode invite --role user`", invitation.Role)
		}
	}
	if _, taken := c.Account(cmd.User); taken {
		return fault.Denied.Errorf("the user %q exists already: log in, or choose another name", cmd.User)
	}
	if signerTaken || logExists {
		return fault.Denied.Errorf("these keys belong to another account")
	}
	c.set(key(rowAccount, []byte(cmd.User)), cmd.Account)
	c.set(signerKey, cmd.User)
	c.extend(&Log{ID: authority.Log, Owner: cmd.User, Floor: 1, First: 1}, first)
	return nil
}

// check makes sure, by the first record's signature, that the user holds the
// key that policies will know them by.
func (cmd *Enrol) check() (*record.Record, *record.Authority, error) {
	unfit := func(r rune) bool { return r == '/' || !unicode.IsPrint(r) }
	if cmd.User == "" || len(cmd.User) > maxUserName || !utf8.ValidString(cmd.User) || strings.ContainsFunc(cmd.User, unfit) {
		return nil, nil, fault.Invalid.Errorf("a user's name is 1 to %d bytes of printable text without a slash", maxUserName)
	}
	size := len(cmd.Account.Keyring)
	for _, way := range cmd.Account.Ways {
		size += len(way.Params) + len(way.Wrapped)
	}
	if size > maxKeys {
		return nil, nil, fault.Invalid.Errorf("a keyring of %d bytes is over the limit of %d", size, maxKeys)
	}
	first, err := record.Decode(cmd.Genesis)
	if err != nil {
		return nil, nil, fault.Invalid.Errorf("%w", err)
	}
	authority, err := record.Genesis(first)
	if err != nil || authority.Policy.WriterIndex(cmd.Account.Signer) != 0 {
		return nil, nil, fault.Denied.Errorf("the database's first record is not signed by its owner")
	}
	return first, authority, nil
}
