package sim_test

import (
	"bufio"
	"encoding/binary"
	"io"

	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/wire"
)

// A rawLink sends any bytes as a request, which a client's own link would not.
type rawLink struct {
	binding wire.Binding
	stream  io.Writer
	answers *bufio.Reader
	calls   uint32
	refusal string // the last
}

func (w *world) rawLink() *rawLink {
	w.Helper()
	host, _ := w.stranger()
	leader := w.leader().ID()
	stream, err := host.Open(w.Context(), leader, rpc.Protocol)
	w.ok(err)
	return &rawLink{binding: wire.Binding{Node: string(leader), Client: string(host.ID())}, stream: stream, answers: bufio.NewReader(stream)}
}

func encode(req wire.Request) []byte { return codec.Append(nil, req) }

func (l *rawLink) post(op wire.Op, body []byte) error {
	l.calls++
	header := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32([]byte{op.Number}, l.calls), uint32(len(body)))
	_, err := l.stream.Write(append(header, body...))
	return err
}

// answer returns the next reply, or nil for any other answer to a request.
func (l *rawLink) answer(op wire.Op) (wire.Reply, error) {
	const kindReply = 1
	for {
		var header [9]byte
		if _, err := io.ReadFull(l.answers, header[:]); err != nil {
			return nil, err
		}
		body := make([]byte, binary.BigEndian.Uint32(header[5:]))
		if _, err := io.ReadFull(l.answers, body); err != nil {
			return nil, err
		}
		switch {
		case binary.BigEndian.Uint32(header[1:]) == 0:
		case header[0] == kindReply:
			reply := op.NewReply()
			return reply, codec.Decode(body, reply)
		default:
			l.refusal = string(body)
			return nil, nil
		}
	}
}

func (l *rawLink) ask(req wire.Request) (wire.Reply, error) {
	op := wire.OpOf(req)
	if err := l.post(op, encode(req)); err != nil {
		return nil, err
	}
	return l.answer(op)
}
