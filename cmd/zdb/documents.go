package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/tabular"
	"github.com/zdb/zdb/internal/value"
)

const idHelp = `An ID such as 123 means the integer or, if there is none, the text. In double
quotes, as '"123"', it means only the text.`

// maxPutSize bounds a document that is read from standard input.
const maxPutSize = 64 << 20

// readingsOf returns the ids that an argument may stand for, the likelier first.
func readingsOf(argument string) []any {
	var text string
	if strings.HasPrefix(argument, `"`) && json.Unmarshal([]byte(argument), &text) == nil {
		return []any{text}
	}
	if n, err := strconv.ParseInt(argument, 10, 64); err == nil && strconv.FormatInt(n, 10) == argument {
		return []any{n, argument}
	}
	return []any{argument}
}

// lookUp fetches the documents that the arguments name, in one batch.
func lookUp(ctx context.Context, collection *documents, arguments []string) (found []zdb.Document, missing []string, err error) {
	var ids []any
	for _, argument := range arguments {
		ids = append(ids, readingsOf(argument)...)
	}
	docs, err := collection.GetMany(ctx, ids...)
	if err != nil {
		return nil, nil, err
	}
	for _, argument := range arguments {
		n := len(readingsOf(argument))
		if doc := cmp.Or(docs[:n]...); doc != nil {
			found = append(found, *doc)
		} else {
			missing = append(missing, argument)
		}
		docs = docs[n:]
	}
	return found, missing, nil
}

// explainMissing fails if ids were not found.
func (c *call) explainMissing(ctx context.Context, collection string, missing []string) error {
	if len(missing) == 0 {
		return nil
	}
	if err := c.explainEmpty(ctx, collection); err != nil {
		return err
	}
	return fault.NotFound.Errorf("%s has no document with _id %s", collection, brief(missing))
}

func (c *call) getCommand() *cobra.Command {
	return c.command("get COLL ID...", "Print documents by their ids.\n\n"+idHelp+" If one is missing, the\nothers are printed and the exit status is 3.",
		"zdb get cities 2988507\nzdb get users ada alan",
		func(ctx context.Context, args []string) error {
			collection, err := c.collection(ctx, args[0])
			if err != nil {
				return err
			}
			found, missing, err := lookUp(ctx, collection, args[1:])
			if err == nil && len(found) > 0 {
				err = printAll(c, each(found), tabular.Style{}, nil)
			}
			if err != nil {
				return err
			}
			return c.explainMissing(ctx, args[0], missing)
		})
}

func (c *call) putCommand() *cobra.Command {
	return c.command("put COLL JSON...", `Insert documents, or replace those that have their ids.

It prints each _id once the commit is durable. Several documents are stored
together or not at all. With - a document is read from standard input, which
keeps it out of the list of processes and your shell's history.`,
		`zdb put users '{"_id": "ada", "born": 1815}'
zdb put notes - < note.json`,
		func(ctx context.Context, args []string) error {
			docs := make([]zdb.Document, len(args)-1)
			for i, text := range args[1:] {
				if err := c.readDocument(ctx, text, &docs[i]); err != nil {
					return err
				}
			}
			db, err := c.openOrCreate(ctx)
			if err != nil {
				return err
			}
			ids, err := zdb.Collection[zdb.Document](db, args[0]).PutMany(ctx, docs)
			if errors.Is(err, zdb.ErrUnconfirmed) {
				// Standard output has only ids that are durable.
				for _, id := range ids {
					c.notef("zdb: unconfirmed: _id %s", id)
				}
			}
			if err != nil {
				return err
			}
			receipts := make([]zdb.Document, len(ids))
			for i, id := range ids {
				receipts[i] = zdb.Document{{Name: "_id", Value: id.Value()}}
			}
			return printObjects(c, receipts...)
		})
}

func (c *call) readDocument(ctx context.Context, text string, doc *zdb.Document) error {
	if text == "-" {
		stdin, err := c.input()
		if err != nil {
			return err
		}
		text, err = await(ctx, func() (string, error) {
			data, err := io.ReadAll(io.LimitReader(stdin, maxPutSize+1))
			return strings.TrimPrefix(string(data), "\ufeff"), err
		})
		if err != nil {
			return err
		}
		if len(text) > maxPutSize {
			return fault.Invalid.Errorf("put takes one document of at most %s; for a file of many, use import", byteSize(maxPutSize))
		}
	}
	parsed, err := value.ParseJSONObject([]byte(text))
	if err != nil {
		return fmt.Errorf("%w; a document is written like '{\"name\": \"Ada\"}'", err)
	}
	c.warnIfRounded(text)
	*doc = mapper.Document(parsed)
	return nil
}

// warnIfRounded takes valid JSON. Like an import, a command stores the nearest float and says so.
func (c *call) warnIfRounded(text string) {
	if number, found := value.FirstRounded([]byte(text)); found {
		c.warnings.add(fmt.Sprintf("a float rounds the number %.40s; to keep all its digits, put it in double quotes", number))
	}
}

// selection is the documents that update or delete is aimed at.
type selection struct {
	queryFlags
	where string
	all   bool
}

func (s *selection) register(command *cobra.Command) {
	command.Flags().StringVar(&s.where, "where", "", "instead of ids: the documents that meet this `CONDITION`")
	command.Flags().BoolVar(&s.all, "all", false, "instead of ids: every document")
	s.registerArguments(command)
}

// A change is done to the documents of a query, or to those with certain ids.
// Both return how many there were.
type change struct {
	done    string // as in "deleted"
	toQuery func(*documents, zdb.Query) (int64, error)
	toIDs   func(*documents, []zdb.ID) (int64, error)
}

func (c *call) applyChange(ctx context.Context, name string, ids []string, s selection, ch change) error {
	ways := slices.DeleteFunc([]bool{len(ids) > 0, strings.TrimSpace(s.where) != "", s.all}, func(given bool) bool { return !given })
	if len(ways) != 1 {
		return fault.Invalid.Errorf("say which documents in one way: by their ids, with --where, or with --all")
	}
	collection, err := c.collection(ctx, name)
	if err != nil {
		return err
	}
	var n int64
	var missing []string
	if len(ids) == 0 {
		err = c.during("changing", func() (err error) {
			n, err = ch.toQuery(collection, s.query(s.where))
			return err
		})
	} else {
		err = c.db.Update(ctx, func(tx *zdb.Tx) (err error) {
			inTx := zdb.Collection[zdb.Document](tx, name)
			var found []zdb.Document
			if found, missing, err = lookUp(ctx, inTx, ids); err == nil {
				n, err = ch.toIDs(inTx, distinctIDs(found))
			}
			return err
		})
	}
	if err == nil && n == 0 {
		err = c.explainEmpty(ctx, name)
	}
	if err == nil {
		err = c.printSummary(map[string]int64{ch.done: n}, "%s %s", ch.done, plural(n, "document"))
	}
	if err != nil {
		return err
	}
	return c.explainMissing(ctx, name, missing)
}

func distinctIDs(docs []zdb.Document) (ids []zdb.ID) {
	seen := map[zdb.ID]bool{}
	for _, doc := range docs {
		if id := doc.ID(); !seen[id] {
			seen[id], ids = true, append(ids, id)
		}
	}
	return ids
}

func (c *call) deleteCommand() *cobra.Command {
	var s selection
	command := c.command("delete COLL [ID...]", "Delete documents by their ids or by a condition, in one commit.\n\n"+idHelp+" If one is missing, the\nothers are deleted and the exit status is 3.",
		"zdb delete users ada\nzdb delete cities --where \"population = 0\"",
		func(ctx context.Context, args []string) error {
			return c.applyChange(ctx, args[0], args[1:], s, change{
				done:    "deleted",
				toQuery: func(d *documents, q zdb.Query) (int64, error) { return d.DeleteWhere(ctx, q) },
				toIDs:   func(d *documents, ids []zdb.ID) (int64, error) { return d.Delete(ctx, ids) },
			})
		})
	s.register(command)
	return command
}
