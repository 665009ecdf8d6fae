// Package rpc carries the requests of package wire over one long-lived stream.
// Requests are pipelined, and answered in any order.
package rpc

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"time"

	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/fault"
)

// Protocol names this version of the frames and the messages.
const Protocol = "/zdb/1"

const (
	// A server that is busy with a stream shows a sign of life every pulse. So
	// silence means death, however long a transfer takes.
	pulse   = time.Second
	silence = 3 * pulse
)

// A request's kind is its op's number. These are the kinds of answer.
const (
	kindPulse      = 0
	kindReply      = 1
	kindFailure    = 2
	kindNotLeader  = 3
	kindNews       = 4 // unasked: the roster has changed
	kindPutOff     = 5 // a pressure: the request is to be repeated later
	kindTurnedAway = 6 // unasked: a failure that ends the stream
)

var (
	// ErrNotLeader answers a request that only the leader serves.
	ErrNotLeader = fault.Unreachable.Errorf("this node does not lead the swarm")
	// ErrBroken is wrapped by the error of a request whose link failed. The
	// request may have been served.
	ErrBroken = fault.Unreachable.Errorf("no connection")

	errTooLong = errors.New("a message is over the limit")
)

// A frame is one message:
//
//	kind(1) call(4) length(4) CBOR
//
// An answer has the call number of its request.
type frame struct {
	kind byte
	call uint32
	body []byte
}

const headerSize = 9

func encodeFrame(kind byte, call uint32, body any) []byte {
	encoded := make([]byte, headerSize, 256)
	if body != nil {
		encoded = codec.Append(encoded, body)
	}
	encoded[0] = kind
	binary.BigEndian.PutUint32(encoded[1:], call)
	binary.BigEndian.PutUint32(encoded[5:], uint32(len(encoded)-headerSize))
	return encoded
}

func readHeader(from *bufio.Reader) (f frame, length int64, err error) {
	var header [headerSize]byte
	_, err = io.ReadFull(from, header[:])
	return frame{kind: header[0], call: binary.BigEndian.Uint32(header[1:])}, int64(binary.BigEndian.Uint32(header[5:])), err
}

// readAnswer takes memory as bytes arrive, not as the header promises.
func readAnswer(from *bufio.Reader) (frame, error) {
	f, length, err := readHeader(from)
	if err != nil {
		return f, err
	}
	if length > MaxReply {
		return f, errTooLong
	}
	body := bytes.NewBuffer(make([]byte, 0, min(length, 256<<10)+bytes.MinRead))
	_, err = io.CopyN(body, from, length)
	f.body = body.Bytes()
	return f, err
}

// A failure is an error on the wire.
type failure struct {
	Kind    fault.Kind
	Message string
}

func failureOf(err error) failure { return failure{fault.KindOf(err), err.Error()} }

// decodeFailure returns the kind of a failure, and its message made fit to show.
func decodeFailure(body []byte) (fault.Kind, string) {
	var f failure
	if codec.Decode(body, &f) != nil {
		return fault.Corrupt, "the node's refusal is malformed"
	}
	if f.Kind < fault.Failed || f.Kind > fault.Corrupt {
		f.Kind = fault.Failed
	}
	return f.Kind, fault.Printable(f.Message)
}

// watched calls heard whenever bytes arrive.
type watched struct {
	from  io.Reader
	heard func()
}

func (w watched) Read(p []byte) (int, error) {
	n, err := w.from.Read(p)
	if n > 0 {
		w.heard()
	}
	return n, err
}
