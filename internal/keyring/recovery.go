package keyring

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base32"
	"slices"
	"strings"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/internal/wire"
)

// A RecoveryCode is 160 random bits for paper: 32 characters of Crockford's
// base 32, in groups of four. It is too long to guess, so it needs no stretching.
type RecoveryCode string

const recoveryBytes = 20

var (
	crockford = base32.NewEncoding("0123456789ABCDEFGHJKMNPQRSTVWXYZ").WithPadding(base32.NoPadding)
	misread   = strings.NewReplacer("O", "0", "I", "1", "L", "1", "-", "", " ", "", "\t", "")
)

// NewRecoveryCode returns a random code.
func NewRecoveryCode() RecoveryCode {
	secret := make([]byte, recoveryBytes)
	rand.Read(secret)
	var groups []string
	for group := range slices.Chunk([]byte(crockford.EncodeToString(secret)), 4) {
		groups = append(groups, string(group))
	}
	return RecoveryCode(strings.Join(groups, "-"))
}

// Kind implements [Credential].
func (RecoveryCode) Kind() Kind { return KindRecovery }

func (c RecoveryCode) create(ctx context.Context, s Scope) (*Way, error) {
	return c.derive(ctx, s, saltedParams(KindRecovery))
}

func (c RecoveryCode) derive(_ context.Context, _ Scope, params wire.WayParams) (*Way, error) {
	secret, err := crockford.DecodeString(misread.Replace(strings.ToUpper(string(c))))
	if err != nil || len(secret) != recoveryBytes {
		return nil, fault.Denied.Errorf("that is not a recovery code, which has eight groups of four letters and digits")
	}
	return newWay(params, seal.Key(sha256.Sum256(append([]byte("zdb recovery code\x00"), secret...)))), nil
}
