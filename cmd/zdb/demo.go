package main

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	_ "embed"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/tabular"
	"github.com/zdb/zdb/internal/value"
	"github.com/zdb/zdb/node"
)

//go:embed demo.csv
var mountains []byte

func (c *call) demoCommand() *cobra.Command {
	var f importFlags
	command := c.command("demo [FILE]", `See it work, on a small sample or on your own file.

It starts a node on loopback and a client, both in a temporary folder, imports
the data, runs some queries, and shows what the client reads beside what the
node holds. It asks for nothing and leaves nothing behind.`,
		"zdb demo\nzdb demo customers.csv",
		func(ctx context.Context, args []string) error { return c.demo(ctx, args, f) })
	f.register(command)
	return command
}

// A tour runs the ordinary commands, as a shell would, against a node of its own.
type tour struct {
	*call
	nodeFolder string
	node       *node.Node
	err        error // the first failure, after which the steps do nothing
}

func (c *call) demo(ctx context.Context, file []string, f importFlags) (err error) {
	folder, err := os.MkdirTemp("", "zdb-demo-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(folder)) }()
	nodeFolder := filepath.Join(folder, "node")
	n, err := node.Start(ctx, node.Config{Dir: nodeFolder})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, n.Close()) }()

	t := &tour{nodeFolder: nodeFolder, node: n, call: &call{flags: defaultFlags(), shell: c.shell, lifetime: c.lifetime, session: &session{
		stdin: c.stdin, stdout: c.stdout, stderr: c.stderr, progress: c.progress,
		options: c.options, onlyWays: []zdb.Option{zdb.Passphrase(rand.Text())},
	}}}
	t.flags.dir, t.flags.format = filepath.Join(folder, "client"), "table"
	defer func() {
		err = errors.Join(err, t.close(ctx))
		c.ended = addStats(c.ended, t.ended)
	}()
	token, err := n.Invite(ctx, node.RoleUser)
	if err != nil {
		return err
	}
	if _, err := t.connect(ctx, zdb.Init, zdb.Join(token), zdb.User("demo")); err != nil {
		return err
	}
	address, _, _ := strings.Cut(n.Addr(), "/p2p/")
	t.say("A node is running at %s, in a private swarm of its own.\nA client has joined it, with keys that the node never sees.", address)

	before := t.copyNodeFolder()
	var collection string
	if len(file) == 0 {
		collection = t.tourSample(ctx)
	} else {
		collection = t.tourFile(ctx, file[0], f)
	}
	if t.err == nil {
		t.err = t.compare(ctx, collection, before)
	}
	t.say("\nThe node and the client are now deleted. To keep data, start with\n\n    zdb init\n    zdb import COLLECTION FILE")
	return t.err
}

func (t *tour) say(format string, args ...any) {
	if t.err == nil {
		t.err = t.printLine(fmt.Sprintf(format, args...))
	}
}

// step shows a command as one would type it, does its work, and tells the cost.
func (t *tour) step(args []string, work func() error) {
	typed := slices.Clone(args)
	for i, arg := range typed {
		if strings.ContainsAny(arg, "\"$`\\!") {
			typed[i] = "'" + strings.ReplaceAll(arg, "'", `'\''`) + "'"
		} else if strings.ContainsAny(arg, " '<>|&;()*?[]#~") {
			typed[i] = `"` + arg + `"`
		}
	}
	t.say("\n$ zdb %s", tabular.Printable(strings.Join(typed, " ")))
	before := t.traffic()
	if t.err == nil {
		t.err = work()
	}
	cost := since(before, t.traffic())
	t.say("(%s, %s)", plural(cost.RoundTrips, "round trip"), byteSize(cost.BytesIn+cost.BytesOut))
}

func (t *tour) run(ctx context.Context, args ...string) {
	t.step(args, func() error {
		root := (&call{session: t.session, flags: t.flags, lifetime: t.lifetime}).root()
		root.SetArgs(args)
		return root.ExecuteContext(ctx)
	})
}

func (t *tour) tourSample(ctx context.Context) (collection string) {
	const peaks = "peaks"
	t.step([]string{"import", peaks, "peaks.csv", "--id", "name", "--index", "range,metres", "--text", "about"}, func() error {
		result, err := zdb.Collection[zdb.Document](t.db, peaks).Import(ctx, bytes.NewReader(mountains), zdb.ImportOptions{
			ID: "name", Indexes: []zdb.Index{{Fields: "range,metres"}, {Fields: "about", Text: true}},
		})
		if err != nil {
			return err
		}
		return t.printImport(peaks, result, false)
	})
	t.run(ctx, "find", peaks, "range = 'Himalaya'", "--sort=-metres", "--limit", "3", "--fields", "metres")
	t.run(ctx, "count", peaks, "first_climbed < 1900")
	t.run(ctx, "search", peaks, "dormant volcanoes")
	return peaks
}

func (t *tour) tourFile(ctx context.Context, path string, f importFlags) (collection string) {
	const data = "data"
	t.step([]string{"import", data, path}, func() error { return t.importFile(ctx, data, path, f) })
	t.run(ctx, "count", data)
	t.run(ctx, "find", data, "--limit", "3")
	if t.err != nil {
		return data
	}
	docs, _, err := zdb.Collection[zdb.Document](t.db, data).Page(ctx, zdb.All().Limit(1))
	if t.err = err; len(docs) == 0 || len(docs[0]) < 2 {
		return data
	}
	// The last number of a row is more often a quantity than the first, which is an id.
	var label, quantity string
	for _, f := range docs[0][1:] {
		switch name := value.QuoteName(f.Name); f.Value.(type) {
		case int64, float64:
			quantity = name
		default:
			label = cmp.Or(label, name)
		}
	}
	order := cmp.Or(quantity, label)
	t.run(ctx, "index", "add", data, order)
	t.run(ctx, "find", data, "--sort=-"+order, "--limit", "3", "--fields", strings.Trim(label+","+quantity, ","))
	return data
}
