package wire

import (
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/scan"
)

// WayParams are what a client needs to derive a way's keys, such as a salt.
type WayParams []byte

// A WrappedKey is the master key, wrapped for one way in.
type WrappedKey []byte

// A SealedKeyring is all the user's other keys, sealed under the master key.
type SealedKeyring []byte

// A Way is one way into an account.
type Way struct {
	Params   WayParams
	Verifier record.PublicKey // checks a login
	Wrapped  WrappedKey
	Voucher  *Voucher // if it is a certificate
}

// Enrol spends an invitation on a new account with its first
// database, all or nothing. An embedded node needs no invitation.
type Enrol struct {
	asks[*Done]
	Invitation []byte
	User       string
	Signer     record.PublicKey // the user's name in policies
	Keys       PublicKeys
	Ways       []Way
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

// Login is what [Conn.Login] sends. A node serves it before any later request.
type Login struct {
	asks[*LoginReply]
	User      string
	Verifier  record.PublicKey
	Signature []byte
}

// A Binding names the two ends of a connection. The transport proves both, and
// a client's name is new in each process, so it serves as the login's challenge.
type Binding struct{ Node, Client string }

// Login returns a login that is good only between these two ends.
func (b Binding) Login(user string, way record.Signer) *Login {
	return &Login{User: user, Verifier: way.PublicKey(), Signature: way.Sign(b.message(user))}
}

// Verify reports whether a login was signed for these two ends.
func (b Binding) Verify(login *Login) bool {
	return login.Verifier.Verify(b.message(login.User), login.Signature)
}

func (b Binding) message(user string) []byte {
	message := []byte("zdb login\x00")
	for _, field := range []string{b.Node, b.Client, user} {
		message = scan.AppendField(message, []byte(field))
	}
	return message
}

// LoginReply releases the keyring to a client that proved a way in.
type LoginReply struct {
	answers
	Wrapped WrappedKey
	Keyring SealedKeyring
}

// A Role is what an invitation lets its holder become.
type Role string

// The roles.
const (
	RoleUser    Role = "user"
	RoleStorage Role = "storage"
	RolePinning Role = "pinning"
)
