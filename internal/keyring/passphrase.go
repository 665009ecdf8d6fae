package keyring

import (
	"crypto/rand"
	"slices"

	"golang.org/x/crypto/scrypt"
	"golang.org/x/text/unicode/norm"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/internal/wire"
)

// A Cost is the base-2 logarithm of scrypt's N, with r = 8 and p = 1.
type Cost uint8

const (
	// DefaultCost takes 128 MiB. Clients accept no less, since a node that chose
	// a low cost could guess the passphrase cheaply from the login.
	DefaultCost Cost = 17
	maxCost     Cost = 20
)

// A passphrase's parameters are: format kind cost salt(16)
const (
	kindPassphrase = 1
	saltSize       = 16
)

// NewPassphrase returns a way in by passphrase, with a fresh salt.
func NewPassphrase(user, passphrase string, cost Cost) (*Way, error) {
	if passphrase == "" {
		return nil, fault.Invalid.Errorf("the passphrase is empty; choose a long one, since it alone protects the data")
	}
	salt := make([]byte, saltSize)
	rand.Read(salt)
	return Passphrase(user, passphrase, append([]byte{format, kindPassphrase, byte(cost)}, salt...), cost)
}

// IsPassphrase reports whether params are those of a way in by passphrase.
func IsPassphrase(params wire.WayParams) bool {
	return len(params) == 3+saltSize && params[0] == format && params[1] == kindPassphrase
}

// Passphrase derives a way in from the parameters that the node keeps.
func Passphrase(user, passphrase string, params wire.WayParams, least Cost) (*Way, error) {
	if !IsPassphrase(params) {
		return nil, fault.Corrupt.Errorf("the passphrase's parameters are malformed, or need a newer zdb")
	}
	cost := Cost(params[2])
	if cost < least || cost > maxCost {
		return nil, fault.Corrupt.Errorf("the node asks for a scrypt cost of 2^%d, outside 2^%d to 2^%d: it has altered the account", cost, least, maxCost)
	}
	// The name keeps a node from giving all its users one salt. Normalizing lets
	// keyboards that compose accents differently type the same passphrase.
	salt := slices.Concat([]byte("zdb passphrase\x00"), params[3:], []byte(user))
	secret, err := scrypt.Key([]byte(norm.NFC.String(passphrase)), salt, 1<<cost, 8, 1, len(seal.Key{}))
	if err != nil {
		return nil, err
	}
	return newWay(params, seal.Key(secret)), nil
}
