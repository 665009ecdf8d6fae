// Package backup writes and reads an account as one sealed CAR file (version 1).
//
// Its root and first block is the header: the keyring, and the master key as it
// is wrapped for each way in. The other blocks are one byte stream, cut up and
// sealed under a key from that keyring. Each is bound to the header and to its
// place, and the last says that it is the last, so a file that is cut,
// reordered or altered does not open.
package backup

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"

	"github.com/ipfs/go-cid"
	"github.com/ipld/go-car/v2"
	"github.com/ipld/go-car/v2/storage"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/keyring"
	"github.com/zdb/zdb/internal/rawcid"
	"github.com/zdb/zdb/internal/seal"
	"github.com/zdb/zdb/internal/wire"
)

const (
	format       = 1
	pieceSize    = 512 << 10
	maxCARHeader = 128
)

type header struct {
	Format  int
	User    string
	Ways    []wire.Way
	Keyring wire.SealedKeyring
}

// streamKey derives from a key that only this backup's keyring has.
func streamKey(k *keyring.Keyring, header blocks.ID) seal.Key {
	return k.Wraps[len(k.Wraps)-1].Derive("backup", header[:])
}

func piecePurpose(place uint64) seal.Purpose {
	return seal.Purpose{Label: "backup's block", Context: binary.BigEndian.AppendUint64(nil, place)}
}

func damaged(cause error) error {
	return fault.Corrupt.Errorf("the backup is cut short, altered or not a backup (%w); nothing was restored", cause)
}

func newCAR(w io.Writer, root blocks.ID) (storage.WritableCar, error) {
	// Hiding the writer's other methods keeps the library from seeking in a pipe.
	return storage.NewWritable(struct{ io.Writer }{w}, []cid.Cid{rawcid.Of(root)}, car.WriteAsCarV1(true))
}

// sealer cuts the stream into pieces. A piece's plaintext is: is-last data
type sealer struct {
	ctx   context.Context
	file  storage.WritableCar
	key   seal.Key
	place uint64
	piece []byte
}

func newSealer(ctx context.Context, w io.Writer, k *keyring.Keyring) (*sealer, error) {
	// The account's own keys are known to whoever had a way in that has been removed since.
	k = new(*k)
	k.Wraps = []seal.Key{seal.NewKey()}
	h := header{Format: format, User: k.User}
	var err error
	if h.Keyring, h.Ways, err = k.Seal(); err != nil {
		return nil, err
	}
	first := blocks.Block(codec.Append(nil, h))
	s := &sealer{ctx: ctx, key: streamKey(k, first.ID()), piece: make([]byte, 1, 1+pieceSize)}
	if s.file, err = newCAR(w, first.ID()); err != nil {
		return nil, err
	}
	return s, s.put(first)
}

func (s *sealer) put(b blocks.Block) error {
	return s.file.Put(s.ctx, rawcid.Of(b.ID()).KeyString(), b)
}

func (s *sealer) write(data []byte) error {
	for len(data) > 0 {
		n := min(len(data), cap(s.piece)-len(s.piece))
		if s.piece, data = append(s.piece, data[:n]...), data[n:]; len(s.piece) == cap(s.piece) {
			if err := s.flush(); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *sealer) flush() error {
	sealed := s.key.Envelope(piecePurpose(s.place), s.piece)
	s.place, s.piece = s.place+1, s.piece[:1]
	return s.put(sealed)
}

func (s *sealer) close() error {
	s.piece[0] = 1
	if err := s.flush(); err != nil {
		return err
	}
	return s.file.Finalize()
}

// opener reads the stream back.
type opener struct {
	file   *car.BlockReader
	source *bufio.Reader
	id     blocks.ID
	header header

	key   seal.Key
	place uint64
	piece []byte
	last  bool
}

func newOpener(r io.Reader) (o *opener, err error) {
	o = &opener{source: bufio.NewReader(r)}
	start, _ := o.source.Peek(maxCARHeader) // The next read meets the same error.
	start = bytes.Clone(start)
	o.file, err = car.NewBlockReader(struct{ io.Reader }{o.source}, car.MaxAllowedHeaderSize(maxCARHeader), car.MaxAllowedSectionSize(blocks.MaxSize))
	if err != nil {
		return nil, damaged(err)
	}
	first, err := o.next()
	if err != nil {
		return nil, err
	}
	// The library reads several spellings of a CAR's header, and ours has one.
	var want bytes.Buffer
	o.id = first.ID()
	if _, err := newCAR(&want, o.id); err != nil || !bytes.HasPrefix(start, want.Bytes()) {
		return nil, damaged(errors.New("its root is not its first block"))
	}
	if err := codec.Decode(first, &o.header); err != nil {
		return nil, damaged(err)
	}
	if o.header.Format != format {
		return nil, fault.Corrupt.Errorf("the backup has format %d, which this version of zdb does not know; upgrade zdb", o.header.Format)
	}
	return o, nil
}

func (o *opener) next() (blocks.Block, error) {
	section, err := o.file.Next()
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	if err != nil {
		return nil, damaged(err)
	}
	block := blocks.Block(section.RawData())
	if section.Cid() != rawcid.Of(block.ID()) {
		return nil, damaged(errors.New("a block does not match its name"))
	}
	return block, nil
}

func (o *opener) Read(p []byte) (int, error) {
	for len(o.piece) == 0 {
		if o.last {
			if _, err := o.source.Peek(1); !errors.Is(err, io.EOF) {
				return 0, damaged(errors.Join(errors.New("it goes on after its last block"), err))
			}
			return 0, io.EOF
		}
		block, err := o.next()
		if err != nil {
			return 0, err
		}
		plaintext, err := o.key.OpenEnvelope(piecePurpose(o.place), block, 1+pieceSize)
		if err != nil || len(plaintext) == 0 {
			return 0, damaged(errors.New("a block does not open in its place"))
		}
		o.place, o.last, o.piece = o.place+1, plaintext[0] == 1, plaintext[1:]
	}
	n := copy(p, o.piece)
	o.piece = o.piece[n:]
	return n, nil
}
