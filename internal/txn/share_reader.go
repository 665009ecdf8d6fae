package txn

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/internal/wire"
	"github.com/zdb/zdb/sharing"
	"github.com/zdb/zdb/sharing/proxy"
)

var errShareReadOnly = fault.Denied.Errorf("a share is read-only; ask its owner to make the change")

// A grantee is a reader of a share. It has none of the database's keys: the
// node gives it the keys of records and the gate values of blocks.
type grantee struct {
	conn     wire.Conn
	share    record.LogID
	identity keyring.Identity
	key      *sharing.ReaderKey

	mu      sync.Mutex
	secrets map[Version]sharing.Secret // by the first version under each key pair
}

// ofShare reports whether the snapshot is a reader's. Then the payloads of its
// records were opened as they came in.
func (s *snapshot) ofShare() bool { return len(s.keys.Records) == 0 }

// IsShare reports whether the log is a share, opened by one of its readers.
func (db *DB) IsShare() bool { return db.grantee != nil }

// newGrantee returns nil for a writer.
func newGrantee(config *Config) *grantee {
	if config.Reader == nil {
		return nil
	}
	return &grantee{conn: config.Conn, share: config.Log, identity: *config.Reader, key: config.Reader.ReaderKey(), secrets: map[Version]sharing.Secret{}}
}

func (g *grantee) gatekeeper() btree.Gatekeeper {
	if g == nil {
		return nil
	}
	return g
}

// Ask implements [btree.Gatekeeper].
func (g *grantee) Ask(ctx context.Context, passes []btree.Pass) func() ([]proxy.GateValue, error) {
	var flights []func() (*wire.GateReply, error)
	for chunk := range slices.Chunk(passes, wire.MaxPasses) {
		req := &wire.Gate{Log: g.share, Passes: make([]wire.Pass, len(chunk))}
		for i, p := range chunk {
			req.Passes[i] = wire.Pass{Epoch: record.Epoch(p.Epoch), Ticket: p.Ticket}
		}
		flights = append(flights, wire.Send(ctx, g.conn, req))
	}
	return func() (values []proxy.GateValue, failed error) {
		for _, pending := range flights {
			if reply, err := pending(); err != nil {
				failed = err
			} else {
				values = append(values, reply.Values...)
			}
		}
		return values, failed
	}
}

// open replaces the payloads of a verified run of records by their plaintexts.
// It does nothing for a writer.
func (g *grantee) open(records []*record.Record, openings []wire.Opening) error {
	if g == nil {
		return nil
	}
	var key sharing.Key
	for _, r := range slices.Backward(records) {
		capsule, envelope, sealed := wire.CapsuleOf(r)
		if r.Kind == record.KindPolicy {
			continue
		} else if !sealed {
			return fmt.Errorf("record %d: %w", r.Version, errMalformed)
		}
		var err error
		if key == (sharing.Key{}) {
			if key, err = g.recordKey(r.Version, capsule, openings); err != nil {
				return err
			}
		}
		plaintext, err := (*seal.Key)(&key).OpenEnvelope(sharePurpose(g.share, r.Kind), envelope, len(key)+maxPayload)
		if err == nil && len(plaintext) < len(key) {
			err = errMalformed
		}
		if err != nil {
			return fmt.Errorf("record %d: %w", r.Version, err)
		}
		key, r.Payload = sharing.Key(plaintext), plaintext[len(key):]
	}
	return nil
}

func (g *grantee) recordKey(version Version, capsule proxy.Capsule, openings []wire.Opening) (sharing.Key, error) {
	i := slices.IndexFunc(openings, func(o wire.Opening) bool { return o.Version == version && o.Transformed != nil })
	if i < 0 {
		return sharing.Key{}, fault.Corrupt.Errorf("the node withholds the key of record %d", version)
	}
	secret, err := g.secretFor(openings[i])
	if err != nil {
		return sharing.Key{}, err
	}
	return g.key.Open(capsule, openings[i].Transformed, secret)
}

func (g *grantee) secretFor(o wire.Opening) (sharing.Secret, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	secret, known := g.secrets[o.Since]
	if known {
		return secret, nil
	}
	secret, _, err := OpenLetter(g.identity, g.share, o.Since, o.Letter)
	if err == nil {
		g.secrets[o.Since] = secret
	}
	return secret, err
}

// OpenLetter returns the secret of the key pair that a share has from a version
// on, and the share's label.
func OpenLetter(reader keyring.Identity, share record.LogID, since Version, letter wire.Letter) (secret sharing.Secret, label string, _ error) {
	plaintext, err := reader.OpenMail(letterPurpose(share, since), letter)
	if err != nil {
		return secret, "", err
	}
	rest := plaintext[copy(secret[:], plaintext):]
	return secret, string(bytes.TrimRight(rest, "\x00")), nil
}
