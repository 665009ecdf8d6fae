package wire

import (
	"crypto/rand"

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

// Formats asks for the newest format that the swarm serves. A node that does not
// know this request serves format 1.
type Formats struct{ asks[*FormatsReply] }

// FormatsReply has the newest format that all pinning nodes know.
type FormatsReply struct {
	answers
	Newest record.Format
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
	Pass      *DevicePass `cbor:",omitempty"`
}

// A DevicePass shows that a device has been logged in before. It admits nobody. It only
// gives the device a count of wrong guesses of its own, so that others' do not keep it out.
type DevicePass struct {
	Device    [16]byte
	Signature []byte // by the user's signing key
}

// NewDevicePass returns a pass for a device that has none.
func NewDevicePass(user record.Signer) *DevicePass {
	p := &DevicePass{}
	rand.Read(p.Device[:])
	p.Signature = user.Sign(p.message())
	return p
}

func (p *DevicePass) message() []byte { return append([]byte("zdb device pass\x00"), p.Device[:]...) }

// IsOf reports whether a user has signed the pass, which may be nil.
func (p *DevicePass) IsOf(user record.PublicKey) bool {
	return p != nil && user.Verify(p.message(), p.Signature)
}

// A PassHolder is a way in on a device that may have a pass.
type PassHolder interface{ DevicePass() *DevicePass }

// A Binding names the two ends of a connection. The transport proves both, and
// a client's name is new in each process, so it serves as the login's challenge.
type Binding struct{ Node, Client string }

// Login returns a login that is good only between these two ends.
func (b Binding) Login(user string, way record.Signer) *Login {
	login := &Login{User: user, Verifier: way.PublicKey(), Signature: way.Sign(b.message(user))}
	if holder, ok := way.(PassHolder); ok {
		login.Pass = holder.DevicePass()
	}
	return login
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
