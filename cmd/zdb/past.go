package main

import (
	"context"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/cli"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/tabular"
	"github.com/zdb/zdb/internal/value"
)

// readsThePast lists the commands that --at applies to. Any other refuses it,
// so that nobody changes the present in the belief that it is the past.
var readsThePast = []string{"get", "find", "count", "search", "min", "max", "export", "collection ls", "index ls", "ref ls", "tag add", "log", "shell"}

func (c *call) checkAt(command *cobra.Command) error {
	if name := strings.TrimPrefix(command.CommandPath(), "zdb "); c.flags.at != "" && !slices.Contains(readsThePast, name) {
		return fault.Invalid.Errorf("%s does not take --at, which only reads the past; revert brings a version back", name)
	}
	return nil
}

// scope returns the database as of --at.
func (c *call) scope(ctx context.Context) (zdb.Scope, error) {
	db, err := c.open(ctx)
	if err != nil || c.flags.at == "" {
		return db, err
	}
	version, err := resolve(ctx, db, c.flags.at)
	return db.At(version), err
}

// view is [zdb.DB.View] as of --at.
func (c *call) view(ctx context.Context, db *zdb.DB, fn func(*zdb.Tx) error) error {
	version, err := c.versionOrLatest(ctx, db)
	if err != nil {
		return err
	} else if version == 0 {
		return db.View(ctx, fn)
	}
	return db.ViewAt(ctx, version, fn)
}

// resolve reads a version, a time or a tag.
func resolve(ctx context.Context, db *zdb.DB, at string) (zdb.Version, error) {
	if version, err := strconv.ParseUint(at, 10, 60); err == nil && version > 0 {
		return zdb.Version(version), nil
	}
	if when, ok := value.ParseTime(at); ok {
		return db.VersionAt(ctx, when.Time())
	}
	if at == "" || strings.ContainsAny(at[:1], "+-0123456789") {
		return 0, fault.Invalid.Errorf("%q is not a version, a time or a tag; give one such as 12, 2024-01-31T09:00:00Z or before-import", at)
	}
	return db.Tagged(ctx, at)
}

func (c *call) logCommand() *cobra.Command {
	var limit optionalCount
	command := c.onDatabase("log", "List the versions that are kept, the latest first.", "zdb log --limit 20",
		func(ctx context.Context, db *zdb.DB, _ []string) error {
			from, err := c.versionOrLatest(ctx, db)
			if err != nil {
				return err
			}
			return printAll(c, func(yield func(zdb.Commit, error) bool) {
				if limit.set && limit.n == 0 {
					return
				}
				printed := 0
				for commit, err := range db.History(ctx) {
					if err == nil && from > 0 && commit.Version > from {
						continue
					}
					if printed++; !yield(commit, err) || printed == limit.n {
						return
					}
				}
			}, tabular.Style{}, nil)
		})
	command.Flags().Var(&limit, "limit", "print at most `N` versions")
	return command
}

// versionOrLatest returns 0 without --at.
func (c *call) versionOrLatest(ctx context.Context, db *zdb.DB) (zdb.Version, error) {
	if c.flags.at == "" {
		return 0, nil
	}
	return resolve(ctx, db, c.flags.at)
}

func (c *call) tagCommand() *cobra.Command {
	return cli.Family("tag", "List, add and remove names for versions",
		c.onDatabase("add NAME", "Name the latest version, or the one --at, and keep it for good.", "zdb tag add before-import",
			func(ctx context.Context, db *zdb.DB, args []string) error {
				version, err := c.versionOrLatest(ctx, db)
				if err != nil {
					return err
				}
				tag, err := db.AddTag(ctx, args[0], version)
				if err != nil {
					return err
				}
				return c.printSummary(tag, "version %d is tagged %s", tag.Version, tag.Name)
			}),
		c.onDatabase("rm NAME", "Remove a tag, and free what only it kept.", "zdb tag rm before-import",
			func(ctx context.Context, db *zdb.DB, args []string) error {
				if err := db.RemoveTag(ctx, args[0]); err != nil {
					return err
				}
				return c.printSummary(map[string]string{"removed": args[0]}, "the tag %s is removed", args[0])
			}),
		c.onDatabase("ls", "List the tags.", "zdb tag ls", func(ctx context.Context, db *zdb.DB, _ []string) error {
			tags, err := db.Tags(ctx)
			return printList(c, tags, err)
		}))
}

func (c *call) revertCommand() *cobra.Command {
	return c.onDatabase("revert VERSION|TIME|TAG", `Make the database what it was at a kept version.

That is a new commit, so it can be reverted in turn. Indexes and references go
back too, and it names those that it drops.`, "zdb revert before-import\nzdb revert 2024-01-31T09:00:00Z",
		func(ctx context.Context, db *zdb.DB, args []string) error {
			version, err := resolve(ctx, db, args[0])
			if err != nil {
				return err
			}
			result := struct {
				Version zdb.Version `json:"reverted_to"`
				zdb.RevertResult
			}{Version: version}
			err = c.during("reverting", func() (err error) {
				result.RevertResult, err = db.RevertAndReport(ctx, version)
				return err
			})
			if err != nil {
				return err
			}
			defer c.noteDropped(result.RevertResult)
			return c.printSummary(result, "the database is as it was at version %d", version)
		})
}

func (c *call) noteDropped(result zdb.RevertResult) {
	for _, name := range slices.Sorted(maps.Keys(result.DroppedIndexes)) {
		for _, ix := range result.DroppedIndexes[name] {
			c.notef("zdb: dropped the %s on %s of %s; `zdb index add` builds it again", kindOfIndex(ix), ix.Fields, name)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(result.DroppedReferences)) {
		for _, ref := range result.DroppedReferences[name] {
			c.notef("zdb: dropped the reference from %s of %s to %s (on delete: %s); `zdb ref add` declares it again", ref.Field, name, ref.Collection, ref.OnDelete)
		}
	}
}

func kindOfIndex(ix zdb.Index) string {
	kind := "index"
	if ix.Text {
		kind = "text " + kind
	}
	if ix.Covering {
		kind = "covering " + kind
	}
	if ix.Unique {
		kind = "unique " + kind
	}
	return kind
}

// holders names what keeps erased data on the swarm.
func holders(ctx context.Context, db *zdb.DB) ([]string, error) {
	tags, err := db.Tags(ctx)
	var names []string
	for _, tag := range tags {
		names = append(names, "tag "+tag.Name)
	}
	if err != nil {
		return nil, err
	}
	shares, err := db.Shares(ctx)
	for _, s := range shares {
		if s.Snapshot && !s.Received {
			names = append(names, "share "+s.ID)
		}
	}
	return names, err
}
