package swarm

import (
	"bytes"
	"crypto/rand"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/pnet"

	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/wire"
)

const (
	format      = 1
	tokenPrefix = "zdb-"
	maxEncoded  = 1 << 20
)

// A Key is the pre-shared key, without which no connection is made.
type Key [32]byte

// NewKey returns a random key.
func NewKey() (key Key) {
	rand.Read(key[:])
	return key
}

// File returns the key as Kubo's swarm.key.
func (k Key) File() []byte { return fmt.Appendf(nil, "/key/swarm/psk/1.0.0/\n/base16/\n%x\n", k[:]) }

// ParseKey reads a swarm.key, also one that an editor gave a byte-order mark.
func ParseKey(file []byte) (Key, error) {
	key, err := pnet.DecodeV1PSK(bytes.NewReader(bytes.TrimPrefix(file, []byte("\ufeff"))))
	if err != nil {
		return Key{}, fault.Invalid.Errorf("swarm.key is not in Kubo's format: copy it from another node of the swarm")
	}
	return Key(key), nil
}

// A Description is all that a client needs to reach a swarm.
type Description struct {
	Key    Key
	Roster wire.Roster
	Leader peer.ID // whom to try first
}

// WellFormed reports whether the description can be stored and read again.
func (d Description) WellFormed() bool {
	return d.Roster.IsPinning(d.Leader) && d.Roster.AllNamed()
}

// Encode returns the description as it is stored.
func (d Description) Encode() []byte { return seal(d) }

// DecodeDescription reads what [Description.Encode] wrote.
func DecodeDescription(encoded []byte) (Description, error) {
	var d Description
	if err := unseal(encoded, &d, &d); err != nil {
		return Description{}, fault.Corrupt.Errorf("the stored address of the swarm %w: log in again with a token", err)
	}
	return d, nil
}

// A Token is a swarm's description, and the right to enrol there once.
type Token struct {
	Swarm      Description
	Invitation []byte
}

// Encode returns the token as one word that is safe in a shell.
func (t Token) Encode() string { return tokenPrefix + base64.RawURLEncoding.EncodeToString(seal(t)) }

// ParseToken reads a token, and minds no white space that copying put into it.
func ParseToken(text string) (Token, error) {
	text, isToken := strings.CutPrefix(strings.Join(strings.Fields(text), ""), tokenPrefix)
	if !isToken {
		return Token{}, fault.Invalid.Errorf("that is not a join token, which starts with %q: get one with `zdbnode invite`", tokenPrefix)
	}
	encoded, err := base64.RawURLEncoding.DecodeString(text)
	if err != nil {
		encoded = nil
	}
	var t Token
	if err := unseal(encoded, &t, &t.Swarm); err != nil {
		return Token{}, fault.Invalid.Errorf("the join token %w: copy all of what `zdbnode invite` printed", err)
	}
	return t, nil
}

// seal writes: format, CBOR, CRC-32. The checksum tells a slip in copying from a wrong key.
func seal(value any) []byte {
	encoded := codec.Append([]byte{format}, value)
	return binary.BigEndian.AppendUint32(encoded, crc32.ChecksumIEEE(encoded))
}

func unseal(encoded []byte, into any, swarm *Description) error {
	end := len(encoded) - crc32.Size
	switch {
	case end < 1 || end > maxEncoded || crc32.ChecksumIEEE(encoded[:end]) != binary.BigEndian.Uint32(encoded[end:]):
		return errors.New("is cut short or damaged")
	case encoded[0] != format:
		return fmt.Errorf("has the unknown format %d, and needs a newer zdb", encoded[0])
	case codec.Decode(encoded[1:end], into) != nil || !swarm.WellFormed():
		return errors.New("is malformed")
	}
	return nil
}
