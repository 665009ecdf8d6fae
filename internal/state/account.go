package state

import (
	"bytes"
	"crypto/sha256"
	"time"

	"github.com/zdb/zdb/internal/clock"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
)

const (
	maxKeys = 256 << 10 // a way and a keyring together
)

// An Account is a user's key material, which the node cannot read, and their standing.
type Account struct {
	Signer   record.PublicKey
	Ways     []wire.Way
	Keyring  wire.SealedKeyring
	Keys     wire.PublicKeys
	Revision uint64

	Logs  []record.LogID
	Quota int64 // in bytes; 0 is no limit
	// Had is what the account used when its quota was last set, which may be far more.
	Had      int64
	Disabled bool
	// Retired is how many identities the account has had before this one.
	Retired int64 `cbor:",omitempty"`
}

// Account looks a user up.
func (r *Reader) Account(user string) (account Account, found bool) {
	load := func() (Account, bool) {
		found = r.row(key(rowAccount, []byte(user)), &account)
		return account, found
	}
	if r.cache == nil {
		return load()
	}
	return r.cache.accounts.get(user, load)
}

// User is [Reader.Account] for a user who should exist.
func (r *Reader) User(user string) (Account, error) {
	account, found := r.Account(user)
	if !found {
		return account, fault.NotFound.Errorf("there is no user %.128q on this node: check the name", user)
	}
	return account, nil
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
	Quota   int64
	// Made lets the leader refuse an invitation from a clock that was ahead,
	// which would last too long. No command's outcome depends on it.
	Made time.Time `cbor:",omitzero"`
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

// Invitation looks up an invitation that is still good.
func (r *Reader) Invitation(ticket Ticket, now int64) (Invitation, error) {
	var invitation Invitation
	if !r.row(key(rowInvitation, ticket[:]), &invitation) || invitation.Expires.UnixNano() <= now {
		return invitation, fault.Denied.Errorf("the token is used up, expired or not from this swarm: get a new one with `zdbnode invite`")
	}
	return invitation, nil
}

// Misdated fails if an invitation was made in the future.
func (r *Reader) Misdated(ticket Ticket, now time.Time) error {
	var invitation Invitation
	if r.row(key(rowInvitation, ticket[:]), &invitation) && invitation.Made.Sub(now) > clock.Tolerance {
		return fault.Denied.Errorf("the token was made at %s, which by the swarm's clock is yet to come: check the nodes' clocks, and get a new one with `zdbnode invite`",
			invitation.Made.UTC().Format(time.RFC3339))
	}
	return nil
}

func (c *change) spend(ticket Ticket) (Invitation, error) {
	c.delete(key(rowInvitation, ticket[:]))
	return c.Invitation(ticket, c.now)
}

// Enrol makes an account and its first log.
type Enrol struct {
	Ticket  *Ticket // nil where no invitation is needed
	User    string
	Account Account
	Genesis record.Encoded
}

func (cmd *Enrol) apply(c *change) error {
	if err := wire.CheckName("user", cmd.User); err != nil {
		return err
	}
	account := cmd.Account
	if err := account.checkKeys(); err != nil {
		return err
	}
	existing, taken := c.Account(cmd.User)
	if taken && existing.Signer == account.Signer && bytes.Equal(existing.Keyring, account.Keyring) {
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
		account.Quota = invitation.Quota
	}
	if taken {
		return fault.Denied.Errorf("the user %q exists already: log in, or choose another name", cmd.User)
	}
	signerKey := key(rowSigner, account.Signer[:])
	if _, signerTaken := c.raw(signerKey); signerTaken {
		return fault.Denied.Errorf("these keys belong to another account")
	}
	if err := c.createLog(cmd.User, &account, cmd.Genesis); err != nil {
		return err
	}
	c.set(key(rowAccount, []byte(cmd.User)), account)
	c.set(signerKey, cmd.User)
	return nil
}
