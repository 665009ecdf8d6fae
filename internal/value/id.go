package value

import (
	"crypto/rand"
	"encoding/base32"
	"encoding/binary"
	"strings"
	"sync"
	"time"

	"github.com/zdb/zdb/internal/fault"
)

// IDField is the name of the field that identifies a document.
const IDField = "_id"

// MaxIDBytes is the length of the longest text id. Ids are never cut short in a key.
const MaxIDBytes = 512

// ValidateID refuses what cannot identify a document.
func ValidateID(id Value) error {
	switch {
	case id.kind == KindInt:
		return nil
	case id.kind != KindText:
		return fault.Invalid.Errorf("an _id must be text or an integer, not %s", id.kind)
	case id.text == "":
		return fault.Invalid.Errorf("an _id cannot be empty; leave it out to have one generated")
	case len(id.text)+strings.Count(id.text, "\x00")+strings.Count(id.text, "\x01") > MaxIDBytes:
		return fault.Invalid.Errorf("an _id may be at most %d bytes long", MaxIDBytes)
	}
	return id.Validate()
}

const (
	idRandomBits = 38
	// From this time on, in 1996, an id starts with a letter and so cannot be
	// taken for a number.
	firstIDMillis = 6 << 37
)

var idEncoding = base32.NewEncoding("234567abcdefghijklmnopqrstuvwxyz") // in ASCII order

var lastID struct {
	sync.Mutex
	millis, random uint64
}

// NewID returns 16 characters that hold 42 bits of milliseconds and 38 random
// bits. Within a process each id is greater than the one before.
func NewID() Value {
	now := uint64(max(time.Now().UnixMilli(), firstIDMillis))
	var raw [10]byte

	lastID.Lock()
	defer lastID.Unlock()
	lastID.random++
	if now > lastID.millis || lastID.random>>idRandomBits != 0 {
		_, _ = rand.Read(raw[:8]) // never fails
		lastID.millis = max(now, lastID.millis+1)
		lastID.random = binary.BigEndian.Uint64(raw[:]) >> (64 - idRandomBits)
	}
	binary.BigEndian.PutUint64(raw[:], lastID.millis<<(idRandomBits-16)|lastID.random>>16)
	binary.BigEndian.PutUint16(raw[8:], uint16(lastID.random))
	return Text(idEncoding.EncodeToString(raw[:]))
}
