package backup

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"iter"
	"slices"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/btree"
	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/scan"
	"github.com/zdb/zdb/internal/wire"
)

// The stream is a list of pairs, each a key and a value behind their lengths.
// A pair with an empty key starts a database, and its value describes it. The
// database's entries follow in order.

// A Writer makes a backup. It is whole only after Close.
type Writer struct {
	sealer *sealer
	pair   []byte
}

// NewWriter starts the backup of an account.
func NewWriter(ctx context.Context, w io.Writer, k *keyring.Keyring) (*Writer, error) {
	s, err := newSealer(ctx, w, k)
	return &Writer{sealer: s}, err
}

// Database starts the next database.
func (w *Writer) Database(spec keyring.DatabaseSpec) error {
	return w.Entry(btree.Entry{Value: codec.Append(nil, spec)})
}

// Entry adds the database's next entry.
func (w *Writer) Entry(e btree.Entry) error {
	w.pair = scan.AppendField(scan.AppendField(w.pair[:0], e.Key), e.Value)
	return w.sealer.write(w.pair)
}

// Close ends the backup.
func (w *Writer) Close() error { return w.sealer.close() }

// An Archive is a backup that has been opened and verified to its end.
type Archive struct {
	ID        blocks.ID
	Keyring   *keyring.Keyring
	Databases []keyring.DatabaseSpec
	Entries   int64
	// Way is the way in that opened it, by Credential.
	Way        *keyring.Way
	Credential keyring.Credential

	file io.ReadSeeker
}

// Open unlocks a backup with one of the credentials, and reads all of it.
func Open(ctx context.Context, file io.ReadSeeker, credentials []keyring.Credential, cost keyring.Cost) (*Archive, error) {
	o, err := newOpener(file)
	if err != nil {
		return nil, err
	}
	a, h := &Archive{ID: o.id, file: file}, o.header
	var offered []wire.WayParams
	for _, way := range h.Ways {
		offered = append(offered, way.Params)
	}
	a.Way, a.Credential, err = keyring.Unlock(ctx, keyring.Scope{User: h.User, Cost: cost}, credentials, offered, func(way *keyring.Way) (err error) {
		i := slices.IndexFunc(h.Ways, func(w wire.Way) bool { return w.Verifier == way.PublicKey() })
		if i < 0 {
			return fault.Denied.Errorf("wrong passphrase or key for this backup; it opens with those that the account had when it was made")
		}
		a.Keyring, err = way.Open(h.Ways[i].Wrapped, h.Keyring)
		return err
	})
	if err != nil {
		return nil, err
	}
	return a, a.Each(ctx, func(spec keyring.DatabaseSpec, entries iter.Seq2[btree.Entry, error]) error {
		a.Databases = append(a.Databases, spec)
		for _, err := range entries {
			if a.Entries++; err != nil {
				return err
			}
		}
		return nil
	})
}

// Each reads the backup from its start, and calls visit for each database. An
// entry is valid until the next. Those that visit does not read are skipped.
func (a *Archive) Each(ctx context.Context, visit func(keyring.DatabaseSpec, iter.Seq2[btree.Entry, error]) error) error {
	if _, err := a.file.Seek(0, io.SeekStart); err != nil {
		return err
	}
	o, err := newOpener(a.file)
	if err != nil {
		return err
	}
	o.key = streamKey(a.Keyring, a.ID)
	p := &pairs{ctx: ctx, stream: bufio.NewReader(o)}
	for p.advance(); p.err == nil; {
		var spec keyring.DatabaseSpec
		if len(p.Key) > 0 || codec.Decode(p.Value, &spec) != nil {
			return damaged(errors.New("a database's description is malformed"))
		}
		p.advance()
		if err := visit(spec, p.entries); err != nil {
			return err
		}
		p.entries(func(btree.Entry, error) bool { return true })
	}
	if errors.Is(p.err, errEnd) {
		return nil
	}
	return p.err
}

var errEnd = errors.New("the end of the backup")

// pairs reads the stream one pair ahead.
type pairs struct {
	btree.Entry
	ctx    context.Context
	stream *bufio.Reader
	err    error
}

func (p *pairs) advance() {
	if _, p.err = p.stream.Peek(1); errors.Is(p.err, io.EOF) && !errors.Is(p.err, fault.Corrupt) {
		p.err = errEnd
	} else if p.err == nil {
		p.err = p.ctx.Err()
	}
	p.Key, p.Value = p.field(p.Key, btree.MaxKeySize), p.field(p.Value, btree.MaxValueSize)
}

func (p *pairs) field(buffer []byte, limit uint64) []byte {
	if p.err != nil {
		return nil
	}
	size, err := binary.ReadUvarint(p.stream)
	if err == nil && size > limit {
		err = errors.New("an entry is too large")
	} else if err == nil {
		buffer = slices.Grow(buffer[:0], int(size))[:size]
		_, err = io.ReadFull(p.stream, buffer)
	}
	if p.err = err; err != nil && !errors.Is(err, fault.Corrupt) {
		p.err = damaged(err)
	}
	return buffer
}

// entries yields up to the next database. It goes on from where it last stopped.
func (p *pairs) entries(yield func(btree.Entry, error) bool) {
	for ; p.err == nil && len(p.Key) > 0; p.advance() {
		if !yield(p.Entry, nil) {
			return
		}
	}
	if p.err != nil && !errors.Is(p.err, errEnd) {
		yield(btree.Entry{}, p.err)
	}
}
