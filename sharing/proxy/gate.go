package proxy

import (
	"crypto/hmac"
	"crypto/sha256"
)

// A GateKey is the second half of every block key in a database:
//
//	ticket     = SHA-256(the secret in the block's link)
//	gate value = HMAC(gate key, ticket)
//	block key  = HKDF(the secret, gate value)
//
// Writers hold it. A reader holds only links, and asks the node for each
// block's value, so a copy of the ciphertext is of no use once its grant ends.
// The node sees only tickets, so the key is of no use to it either.
type GateKey [32]byte

// A Ticket asks for one block's gate value, and reveals nothing of its link.
type Ticket [sha256.Size]byte

// A GateValue opens one block, together with that block's link.
type GateValue [sha256.Size]byte

// NewTicket returns the ticket for a link's secret.
func NewTicket(secret [32]byte) Ticket {
	return sha256.Sum256(append([]byte("zdb gate ticket\x00"), secret[:]...))
}

// Value returns the gate value for a ticket.
func (k *GateKey) Value(t Ticket) GateValue {
	mac := hmac.New(sha256.New, k[:])
	mac.Write([]byte("zdb gate value\x00"))
	mac.Write(t[:])
	return GateValue(mac.Sum(nil))
}
