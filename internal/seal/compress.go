package seal

import (
	"encoding/binary"
	"math/bits"
	"runtime"

	"github.com/klauspost/compress/zstd"

	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/scan"
)

// minSealed is the size of the smallest ciphertext. Padmé alone would tell
// short messages apart by a byte or two.
const minSealed = 128

var (
	encoder = newEncoder()
	decoder = newDecoder()
)

// Workers is how many goroutines can compress or decompress at once.
func Workers() int { return min(runtime.GOMAXPROCS(0), 8) }

// The next level saves 5% of a table's bytes, and takes twice the time.
func newEncoder() *zstd.Encoder {
	e, err := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(Workers()), zstd.WithEncoderCRC(false),
		zstd.WithSingleSegment(true), zstd.WithWindowSize(1<<18), zstd.WithAllLitEntropyCompression(true), zstd.WithZeroFrames(true))
	if err != nil {
		panic(err) // The options are constant.
	}
	// The encoder makes a channel on first use. One made inside a synctest
	// bubble would crash every user outside it.
	e.EncodeAll([]byte{0}, nil)
	return e
}

func newDecoder() *zstd.Decoder {
	d, err := zstd.NewReader(nil, zstd.WithDecoderConcurrency(Workers()), zstd.WithDecodeAllCapLimit(true))
	if err != nil {
		panic(err) // The options are constant.
	}
	return d
}

// Compressed is plaintext that is ready to be sealed. The step is apart so
// that a caller can learn a message's size before it settles on it.
type Compressed []byte

// Compress returns plaintext as one zstd frame.
func Compress(plaintext []byte) Compressed {
	return make(Compressed, 0, len(plaintext)/2+64).Reuse(plaintext)
}

// Reuse is [Compress] into the memory of c.
func (c Compressed) Reuse(plaintext []byte) Compressed { return encoder.EncodeAll(plaintext, c[:0]) }

const lengthSize = 4

func (c Compressed) framedSize() int { return lengthSize + len(c) }

func (c Compressed) frame(padded []byte) {
	binary.BigEndian.PutUint32(padded, uint32(len(c)))
	copy(padded[lengthSize:], c)
}

func decompress(padded []byte, limit int) ([]byte, error) {
	s := scan.New(padded)
	var length [lengthSize]byte
	s.Fill(length[:])
	frame := s.Bytes(int(binary.BigEndian.Uint32(length[:])))
	var header zstd.Header
	if s.Failed() || header.Decode(frame) != nil || !header.HasFCS || header.FrameContentSize > uint64(limit) {
		return nil, fault.Corrupt.Errorf("its contents are malformed or over the limit of %d bytes", limit)
	}
	// The decoder copies faster when it may write a little past the end.
	plaintext, err := decoder.DecodeAll(frame, make([]byte, 0, header.FrameContentSize+16))
	if err != nil || uint64(len(plaintext)) != header.FrameContentSize {
		return nil, fault.Corrupt.Errorf("its contents do not decompress")
	}
	return plaintext, nil
}

// padme rounds size up so that it leaks O(log log size) bits, at a cost of at
// most 12% (Nikitin et al., "Reducing Metadata Leakage from Encrypted Files
// and Communication with PURBs", 2019).
func padme(size int) int {
	size = max(size, minSealed)
	exponent := bits.Len(uint(size)) - 1
	mask := 1<<(exponent-bits.Len(uint(exponent))) - 1
	return (size + mask) &^ mask
}
