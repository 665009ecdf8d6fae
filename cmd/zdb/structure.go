package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/cli"
	"github.com/zdb/zdb/internal/tabular"
)

// add extends a collection's structure. Like any write, it may be the first.
func (c *call) add(ctx context.Context, name, what string, work func(*documents) error) error {
	db, err := c.openOrCreate(ctx)
	if err == nil {
		err = c.during("indexing", func() error { return work(zdb.Collection[zdb.Document](db, name)) })
	}
	return c.confirm(err, "%s has %s", name, what)
}

// drop removes a collection, or some of its structure.
func (c *call) drop(ctx context.Context, name, what string, work func(*documents) error) error {
	collection, err := c.collection(ctx, name)
	if err == nil {
		err = c.during("dropping", func() error { return work(collection) })
	}
	return c.confirm(err, "dropped %s", what)
}

// confirm tells a person of success. A program has the exit status.
func (c *call) confirm(err error, format string, args ...any) error {
	if err == nil && isTerminal(c.stderr) {
		c.notef(format, args...)
	}
	return err
}

// list prints what get returns of a collection that must exist.
func list[T any](ctx context.Context, c *call, name string, get func(*documents, context.Context) ([]T, error)) error {
	collection, err := c.collection(ctx, name)
	if err != nil {
		return err
	}
	rows, err := get(collection, ctx)
	if err != nil {
		return err
	}
	return printAll(c, each(rows), tabular.Style{}, func() error { return c.explainEmpty(ctx, name) })
}

func (c *call) collectionCommand() *cobra.Command {
	return cli.Family("collection", "List or drop collections",
		c.command("ls", "List the collections and their numbers of documents.", "zdb collection ls", c.listCollections),
		c.command("drop COLL", "Delete a collection with its documents and indexes.", "zdb collection drop cities",
			func(ctx context.Context, args []string) error {
				return c.drop(ctx, args[0], args[0], func(d *documents) error { return d.Drop(ctx) })
			}))
}

func (c *call) listCollections(ctx context.Context, _ []string) error {
	db, err := c.open(ctx)
	if err != nil {
		return err
	}
	type row struct {
		Name      string `json:"name"`
		Documents int64  `json:"documents"`
	}
	var rows []row
	err = c.view(ctx, db, func(tx *zdb.Tx) error {
		names, err := zdb.Collections(ctx, tx)
		rows = make([]row, len(names))
		for i := 0; i < len(names) && err == nil; i++ {
			rows[i].Name = names[i]
			rows[i].Documents, err = zdb.Collection[zdb.Document](tx, names[i]).Count(ctx, zdb.All())
		}
		return err
	})
	if err != nil {
		return err
	}
	return printAll(c, each(rows), tabular.Style{}, nil)
}

func (c *call) indexCommand() *cobra.Command {
	var index zdb.Index
	add := c.command("add COLL FIELDS", `Add an index, while others go on writing.

FIELDS is a list with commas; a leading - means descending. An index serves
equalities on its first fields, then a range or a sort on the next, and
"contains" on arrays. It never changes an answer.`,
		`zdb index add cities country_code,-population
zdb index add users email --unique
zdb index add notes title,body --text --language german
zdb index add cities -- -population`,
		func(ctx context.Context, args []string) error {
			index.Fields = args[1]
			return c.add(ctx, args[0], "an index on "+args[1], func(d *documents) error { return d.AddIndex(ctx, index) })
		})
	add.Flags().BoolVar(&index.Unique, "unique", false, "let no two documents agree on all the fields")
	add.Flags().BoolVar(&index.Covering, "covering", false, "keep a copy of each document in the index, which saves queries a round trip")
	add.Flags().BoolVar(&index.Text, "text", false, "index the words in the fields, for search")
	add.Flags().StringVar(&index.Language, "language", "", "the `LANGUAGE` of the text (default english)")

	drop := c.command("drop COLL FIELDS", "Drop an index.", "zdb index drop cities country_code,-population",
		func(ctx context.Context, args []string) error {
			index.Fields = args[1]
			return c.drop(ctx, args[0], "the index on "+args[1], func(d *documents) error { return d.DropIndex(ctx, index) })
		})
	drop.Flags().BoolVar(&index.Text, "text", false, "drop the full-text index on the fields")

	return cli.Family("index", "Add, list or drop indexes", add, drop,
		c.command("ls COLL", "List a collection's indexes.", "zdb index ls cities",
			func(ctx context.Context, args []string) error { return list(ctx, c, args[0], (*documents).Indexes) }))
}

func (c *call) refCommand() *cobra.Command {
	var onDelete string
	add := c.command("add COLL FIELD TARGET", `Declare that a field holds ids of another collection.

Conditions, sorts and indexes can then reach through it, as in author.country,
and --include fetches the related documents.`,
		"zdb ref add books author authors --on-delete cascade\nzdb find books \"author.country = 'FR'\" --include author",
		func(ctx context.Context, args []string) error {
			ref := zdb.Reference{Field: args[1], Collection: args[2], OnDelete: zdb.OnDelete(onDelete)}
			return c.add(ctx, args[0], "a reference to "+args[2], func(d *documents) error { return d.AddReference(ctx, ref) })
		})
	add.Flags().StringVar(&onDelete, "on-delete", string(zdb.Refuse), "the `ACTION` when a target is deleted: refuse, cascade or unset")

	return cli.Family("ref", "Declare, list or follow references between collections", add,
		c.command("drop COLL FIELD", "Make a reference an ordinary field again.", "zdb ref drop books author",
			func(ctx context.Context, args []string) error {
				return c.drop(ctx, args[0], "the reference in "+args[1], func(d *documents) error { return d.DropReference(ctx, args[1]) })
			}),
		c.command("ls COLL", "List the references that a collection's fields hold.", "zdb ref ls books",
			func(ctx context.Context, args []string) error { return list(ctx, c, args[0], (*documents).References) }),
		c.command("to COLL ID", "List the documents that refer to one.", "zdb ref to authors verne", c.listReferrers))
}

func (c *call) listReferrers(ctx context.Context, args []string) error {
	collection, err := c.collection(ctx, args[0])
	if err != nil {
		return err
	}
	found, missing, err := lookUp(ctx, collection, args[1:])
	if err == nil {
		err = c.explainMissing(ctx, args[0], missing)
	}
	if err != nil {
		return err
	}
	return printAll(c, collection.Referrers(ctx, found[0].ID()), tabular.Style{}, nil)
}
