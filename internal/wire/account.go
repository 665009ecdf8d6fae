package wire

import "github.com/zdb/zdb/internal/record"

// The client's key material, which the node keeps and cannot read.
type (
	WayParams     []byte // what a client needs to derive a way's keys, such as a salt
	WrappedKey    []byte // the master key, wrapped for one way in
	SealedKeyring []byte // all else, sealed under the master key
)

// A Way is one way into an account.
type Way struct {
	Params   WayParams
	Verifier record.PublicKey // checks a login
	Wrapped  WrappedKey
}

// Enrol spends an invitation on a new account with its first
// database, all or nothing. An embedded node needs no invitation.
type Enrol struct {
	asks[*Done]
	Invitation []byte
	User       string
	Signer     record.PublicKey // the user's name in policies
	Way        Way
	Keyring    SealedKeyring
	Genesis    record.Encoded
}

// Ways asks what a client needs before it can log in.
type Ways struct {
	asks[*WaysReply]
	User string
}

// WaysReply has the parameters of each of the user's ways in.
type WaysReply struct {
	answers
	Params []WayParams
}

// LoginReply releases the keyring to a client that proved a way in.
type LoginReply struct {
	answers
	Wrapped WrappedKey
	Keyring SealedKeyring
}
