// Package wiretest is the least client that can drive a [wire.Conn], for tests
// of nodes. It signs records but seals nothing.
package wiretest

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"slices"
	"time"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/history"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/wire"
)

// Key is a signer made from a name.
type Key string

func (k Key) private() ed25519.PrivateKey {
	seed := sha256.Sum256([]byte(k))
	return ed25519.NewKeyFromSeed(seed[:])
}

// PublicKey implements [record.Signer].
func (k Key) PublicKey() record.PublicKey {
	return record.PublicKey(k.private().Public().(ed25519.PublicKey))
}

// Sign implements [record.Signer].
func (k Key) Sign(message []byte) []byte { return ed25519.Sign(k.private(), message) }

// A Writer follows one log. A copy is another writer at the same version.
type Writer struct {
	Conn      wire.Conn
	User      Key
	Authority *record.Authority
	Frontier  history.Frontier
	Trees     record.Version
}

// Enrolment returns the request that makes a user, whose way in is the same key.
func Enrolment(user Key, invitation []byte, retention time.Duration) *wire.Enrol {
	policy := record.Policy{Writers: []record.Writer{{Signer: user.PublicKey()}}, Retention: retention}
	return &wire.Enrol{
		Invitation: invitation,
		User:       string(user),
		Signer:     user.PublicKey(),
		Ways:       []wire.Way{{Params: []byte("salt"), Verifier: user.PublicKey(), Wrapped: []byte("wrapped")}},
		Keyring:    []byte("keyring"),
		Genesis:    record.NewLog(record.Header{Time: time.Unix(0, 0)}, policy, user).Encoded,
	}
}

// Enrol makes a user and logs in.
func Enrol(ctx context.Context, conn wire.Conn, req *wire.Enrol) (*Writer, error) {
	if _, err := wire.Call(ctx, conn, req); err != nil {
		return nil, err
	}
	first, err := record.Decode(req.Genesis)
	if err != nil {
		return nil, err
	}
	w := Writer{User: Key(req.User), Frontier: history.Frontier{}.Append(first.Hash())}
	if w.Authority, err = record.Genesis(first); err != nil {
		return nil, err
	}
	return w.On(ctx, conn)
}

// On logs a copy of the writer in on another connection.
func (w Writer) On(ctx context.Context, conn wire.Conn) (*Writer, error) {
	w.Conn = conn
	_, err := conn.Login(ctx, string(w.User), w.User)
	return &w, err
}

// Head returns the last version that the writer knows.
func (w *Writer) Head() record.Version { return record.Version(w.Frontier.Size()) }

// Position returns what the writer knows.
func (w *Writer) Position() wire.Position {
	return wire.Position{Log: w.Authority.Log, Have: w.Head(), Seen: w.Head(), Policy: w.Authority.Version}
}

// Request returns the request that appends a record after the writer's head.
func (w *Writer) Request(h record.Header, payload []byte) *wire.Append {
	h.Version, h.History, h.Time = w.Head()+1, w.Frontier.Root(), time.Now()
	return &wire.Append{Position: w.Position(), Record: w.Authority.Sign(h, payload, w.User).Encoded}
}

// Append sends a request, and fails unless its record takes its place.
func (w *Writer) Append(ctx context.Context, req *wire.Append) error {
	reply, err := wire.Call(ctx, w.Conn, req)
	if err != nil {
		return err
	}
	if !reply.Accepted && (reply.Missed == nil || len(reply.Missed.Records) == 0 || string(reply.Missed.Records[0]) != string(req.Record)) {
		return fmt.Errorf("record %d was not accepted", w.Head()+1)
	}
	return w.follow(req.Record)
}

// Delta appends a delta.
func (w *Writer) Delta(ctx context.Context, payload []byte) error {
	return w.Append(ctx, w.Request(record.Header{Kind: record.KindDelta}, payload))
}

// Checkpoint returns the request for a checkpoint that claims and frees blocks.
func (w *Writer) Checkpoint(upload wire.UploadID, added, freed []blocks.Block) *wire.Append {
	addedLists, addedHashes := record.Chunks(IDs(added))
	freedLists, freedHashes := record.Chunks(IDs(freed))
	req := w.Request(record.Header{Kind: record.KindCheckpoint, Base: w.Head(), Previous: w.Trees, Added: addedHashes, Freed: freedHashes}, nil)
	req.Upload, req.Lists = upload, slices.Concat(addedLists, freedLists)
	return req
}

// Upload sends blocks of up to 8 KiB as a new upload.
func (w *Writer) Upload(ctx context.Context, batch []blocks.Block) (upload wire.UploadID, err error) {
	rand.Read(upload[:])
	for part := range slices.Chunk(batch, wire.MaxUpload/BlockSize) {
		if _, err := wire.Call(ctx, w.Conn, &wire.Upload{Log: w.Authority.Log, Upload: upload, Blocks: part}); err != nil {
			return upload, err
		}
	}
	return upload, nil
}

// Replace uploads blocks and appends a checkpoint that adds them and frees others.
func (w *Writer) Replace(ctx context.Context, added, freed []blocks.Block) error {
	upload, err := w.Upload(ctx, added)
	if err != nil {
		return err
	}
	return w.Append(ctx, w.Checkpoint(upload, added, freed))
}

// Sync verifies its way to the head.
func (w *Writer) Sync(ctx context.Context) (*wire.Missed, error) {
	missed, err := wire.Call(ctx, w.Conn, &wire.Sync{Position: w.Position()})
	if err != nil {
		return nil, err
	}
	if w.Frontier, err = w.Frontier.Extend(uint64(missed.Head)-uint64(len(missed.Records)), missed.Bridge); err != nil {
		return nil, err
	}
	for _, encoded := range missed.Records {
		if err := w.follow(encoded); err != nil {
			return nil, err
		}
	}
	if w.Frontier.Root() != missed.Root {
		return nil, fmt.Errorf("the records up to %d do not give the node's root", missed.Head)
	}
	return missed, nil
}

func (w *Writer) follow(encoded record.Encoded) error {
	r, err := record.Decode(encoded)
	if err != nil {
		return err
	}
	if r.History != w.Frontier.Root() {
		return fmt.Errorf("record %d does not follow version %d", r.Version, w.Head())
	}
	if w.Authority, err = w.Authority.Admit(r); err != nil {
		return err
	}
	if w.Frontier = w.Frontier.Append(r.Hash()); r.Kind.HasTrees() {
		w.Trees = r.Version
	}
	return nil
}

// BlockSize is the size of a usual block.
const BlockSize = 8 << 10

// Blocks returns n random blocks of a size.
func Blocks(n, size int) []blocks.Block {
	batch := make([]blocks.Block, n)
	for i := range batch {
		batch[i] = make(blocks.Block, size)
		rand.Read(batch[i])
	}
	return batch
}

// IDs returns the blocks' ids.
func IDs(batch []blocks.Block) []blocks.ID {
	ids := make([]blocks.ID, len(batch))
	for i, block := range batch {
		ids[i] = block.ID()
	}
	return ids
}
