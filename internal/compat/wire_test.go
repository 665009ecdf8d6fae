package compat

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/zdb/zdb/internal/chore"
	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/state"
	"github.com/zdb/zdb/internal/wire"
)

// A transcript has a line "kind name hex" for each request, reply, command of
// Raft's and constant.
type transcript map[string][]byte

const (
	frameHeader   = 9
	commandHeader = 10
)

// frame is written from docs/protocol.md, apart from package rpc.
func frame(kind byte, call uint32, body []byte) []byte {
	return append(binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32([]byte{kind}, call), uint32(len(body))), body...)
}

func readFrame(r *rig, from io.Reader) []byte {
	header := make([]byte, frameHeader)
	try(io.ReadFull(from, header)).in(r)
	body := make([]byte, binary.BigEndian.Uint32(header[5:]))
	try(io.ReadFull(from, body)).in(r)
	return append(header, body...)
}

func makeWire(r *rig, path string) {
	t := constants()
	for _, op := range wire.Ops {
		t["request "+op.Name] = frame(op.Number, 1, codec.Append(nil, sample(op.NewRequest())))
		t["reply "+op.Name] = frame(1, 1, codec.Append(nil, sample(op.NewReply())))
	}
	for number := range 256 {
		if empty, err := state.Decode(1, []byte{1, byte(number), 0, 0, 0, 0, 0, 0, 0, 0, 0xa0}); err == nil {
			t[commandName(empty.Command)] = state.Encode(sample(empty.Command), time.Now())
		}
	}
	var text []byte
	for _, name := range slices.Sorted(maps.Keys(t)) {
		text = fmt.Appendf(text, "%s %x\n", name, t[name])
	}
	r.must(os.WriteFile(path, text, 0o600))
}

func commandName(c state.Command) string {
	return "command " + strings.TrimPrefix(fmt.Sprintf("%T", c), "*state.")
}

func checkWire(r *rig, path string) {
	t, now := transcript{}, constants()
	for line := range strings.Lines(string(try(os.ReadFile(path)).in(r))) {
		fields := strings.Fields(line)
		t[fields[0]+" "+fields[1]] = try(hex.DecodeString(fields[2])).in(r)
	}
	for name, old := range t {
		switch kind, rest, _ := strings.Cut(name, " "); kind {
		case "constant":
			r.equal(name, fmt.Sprintf("%q", now[name]), fmt.Sprintf("%q", old))
		case "request":
			checkExchange(r, rest, old, t["reply "+rest])
		case "command":
			entry := try(state.Decode(1, old)).in(r)
			r.equal("command", commandName(entry.Command), name)
			r.keeps(name, old, state.Encode(entry.Command, entry.Time), commandHeader)
		}
	}
	checkOtherAnswersSent(r, t["request usage"])
	checkOtherAnswersRead(r, t["reply usage"])
}

// keeps compares an old message with what today's code makes of it. It may have gained fields.
func (r *rig) keeps(name string, old, now []byte, header int) {
	r.Helper()
	var before, after any
	r.must(errors.Join(codec.Decode(old[header:], &before), codec.Decode(now[header:], &after)))
	if header == frameHeader {
		header -= 4 // The length may grow.
	}
	if !bytes.Equal(old[:header], now[:header]) {
		r.Errorf("%s started with %x, and now with %x", name, old[:header], now[:header])
	}
	if where := lost(before, after); where != "" {
		r.Errorf("%s has lost or changed %s", name, where)
	}
}

// serving returns a stream to today's server.
func serving(r *rig, handle rpc.Handler, news chore.Bell) net.Conn {
	near, far := net.Pipe()
	go func() { _ = rpc.Serve(r.ctx, far, handle, news) }() // It ends with the test.
	r.Cleanup(func() { _ = near.Close() })
	return near
}

type pipe struct{ net.Conn }

func (p pipe) Abort() error { return p.Close() }

// calling returns today's client, and the stream's other end.
func calling(r *rig) (*rpc.Link, net.Conn) {
	near, far := net.Pipe()
	link := rpc.NewLink(pipe{near})
	r.Cleanup(link.Close)
	return link, far
}

// checkExchange passes an old client's request through today's server and
// client, as through a relay, and an old node's reply back.
func checkExchange(r *rig, name string, request, reply []byte) {
	link, oldNode := calling(r)
	oldClient := serving(r, func(ctx context.Context, req wire.Request) (wire.Reply, error) {
		r.equal("the name of a request", wire.OpOf(req).Name, name)
		return link.Start(req)(ctx)
	}, nil)
	if op, known := wire.OpNumbered(request[0]); !known || codec.Decode(request[frameHeader:], op.NewRequest()) != nil {
		r.Errorf("request %d, %s, is gone or no longer decodes", request[0], name)
		return
	}
	try(oldClient.Write(request)).in(r)
	r.keeps("the request "+name, request, readFrame(r, oldNode), frameHeader)
	try(oldNode.Write(reply)).in(r)
	r.keeps("the reply to "+name, reply, readFrame(r, oldClient), frameHeader)
}

// The answers other than replies.
var (
	refusal    = append([]byte("\xa2\x64Kind\x04\x67Message\x62"), "no"...)
	pulse      = frame(0, 0, nil)
	failure    = frame(2, 1, refusal)
	notLeader  = frame(3, 1, nil)
	news       = frame(4, 0, nil)
	putOff     = frame(5, 1, []byte{1})
	turnedAway = frame(6, 0, refusal)
)

func checkOtherAnswersSent(r *rig, request []byte) {
	for err, want := range map[error][]byte{fault.Denied.Errorf("no"): failure, rpc.ErrNotLeader: notLeader} {
		bell := chore.NewBell()
		stream := serving(r, func(context.Context, wire.Request) (wire.Reply, error) {
			time.Sleep(1500 * time.Millisecond)
			return nil, err
		}, bell)
		bell.Ring()
		r.equal("news", readFrame(r, stream), news)
		try(stream.Write(request)).in(r)
		r.equal("a pulse", readFrame(r, stream), pulse)
		r.keepsAnswer(want, readFrame(r, stream))

		// A newer client's request is refused, and the stream goes on.
		try(stream.Write(frame(255, 2, []byte{0xa0}))).in(r)
		r.equal("the answer to an unknown request", readFrame(r, stream)[:5], frame(2, 2, nil)[:5])
	}
}

func (r *rig) keepsAnswer(old, now []byte) {
	r.Helper()
	if len(old) > frameHeader {
		r.keeps("a failure", old, now, frameHeader)
	} else {
		r.equal("an answer", now, old)
	}
}

func checkOtherAnswersRead(r *rig, reply []byte) {
	for _, c := range []struct {
		answers [][]byte
		want    error
	}{
		{[][]byte{pulse, news, failure}, fault.Denied},
		{[][]byte{notLeader}, rpc.ErrNotLeader},
		{[][]byte{turnedAway}, fault.Denied},
		{[][]byte{putOff, reply}, nil},
		{[][]byte{frame(255, 0, []byte("from a newer node")), reply}, nil},
		{[][]byte{frame(1, 1, []byte("\xa1\x65Newer\x01"))}, nil},
	} {
		link, oldNode := calling(r)
		wait := link.Start(&wire.Usage{})
		request := readFrame(r, oldNode)
		for _, answer := range c.answers {
			if try(oldNode.Write(answer)).in(r); bytes.Equal(answer, putOff) {
				r.equal("a request that was put off", readFrame(r, oldNode), request)
			}
		}
		r.fails(fmt.Sprintf("after the answers %x", c.answers), try(wait(r.ctx)).err, c.want)
	}
}

func TestManualListsEveryRequest(t *testing.T) {
	manual, err := os.ReadFile("../../docs/protocol.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, op := range wire.Ops {
		if entry := fmt.Sprintf(" %d `%s`", op.Number, op.Name); !bytes.Contains(manual, []byte(entry)) {
			t.Errorf("docs/protocol.md lacks%s", entry)
		}
	}
}
