package main

import (
	"context"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/value"
)

const whereHelp = `WHERE reads and behaves like SQL's, with an absent field as null:

  country = 'FR' and population between 1000 and 5000
  (name like 'San%' or "zip code" in ('02134', '10001')) and area is not null
  tags contains 'urgent' and opened >= '2024-01-31'
  items.sku = 'A' or any(items, sku = 'B' and qty > 2)
  lower(email) = 'ada@example.org' or name ilike 'ada%'

In a script, write ? for a value and pass it with --arg or --argjson.`

// queryFlags are the flags that shape a query. A command registers those that it has.
type queryFlags struct {
	arguments             []any
	sort, fields, include []string
	limit, skip, pad      optionalCount
}

// optionalCount is a flag for a number of documents, where 0 differs from none.
type optionalCount struct {
	n   int
	set bool
}

func (o *optionalCount) Type() string   { return "count" }
func (o *optionalCount) String() string { return strconv.Itoa(o.n) }

func (o *optionalCount) Set(text string) (err error) {
	if o.n, err = strconv.Atoi(text); err != nil || o.n < 0 {
		return fault.Invalid.Errorf("give a whole number, 0 or more")
	}
	o.set = true
	return nil
}

func (f *queryFlags) registerArguments(command *cobra.Command) {
	command.Flags().Func("arg", "the next ? in the condition is this `TEXT`", func(text string) error {
		f.arguments = append(f.arguments, text)
		return nil
	})
	command.Flags().Func("argjson", "the next ? in the condition is this `JSON` value", func(text string) error {
		v, err := value.ParseJSON([]byte(text))
		f.arguments = append(f.arguments, mapper.Dynamic(v))
		return err
	})
}

func (f *queryFlags) registerFields(command *cobra.Command) {
	command.Flags().StringArrayVar(&f.fields, "fields", nil, "print only _id and these `FIELDS`")
	command.Flags().StringArrayVar(&f.include, "include", nil, "put the related documents in place of their ids in these `FIELDS`")
}

func (f *queryFlags) registerWindow(command *cobra.Command) {
	command.Flags().Var(&f.limit, "limit", "print at most `N` documents")
	command.Flags().Var(&f.skip, "skip", "leave out the first `N` documents")
}

func (f *queryFlags) registerPad(command *cobra.Command) {
	command.Flags().Var(&f.pad, "pad", "hide from the node how many documents match, up to `N`")
}

// query takes the condition, if there is one.
func (f *queryFlags) query(condition ...string) zdb.Query {
	q := zdb.Where(strings.Join(condition, ""), f.arguments...).
		Sort(f.sort...).Fields(f.fields...).Include(f.include...).Skip(f.skip.n).Pad(f.pad.n)
	if f.limit.set {
		q = q.Limit(f.limit.n)
	}
	return q
}

type findFlags struct {
	queryFlags
	explain, page bool
	after         string
}

func (c *call) findCommand() *cobra.Command {
	var f findFlags
	command := c.command("find COLL [WHERE]", "Print the documents that meet a condition.\n\n"+whereHelp,
		`zdb find cities "country_code = 'FR'" --sort=-population --limit 10
zdb find cities "name = ?" --arg "$NAME" --fields name,population
zdb find cities "population > 1000000" --explain
zdb find cities --sort name --limit 100 --page`,
		func(ctx context.Context, args []string) error { return c.find(ctx, args[0], f.query(args[1:]...), f) })
	flags := command.Flags()
	flags.SortFlags = false
	flags.StringArrayVar(&f.sort, "sort", nil, "order by these `FIELDS`; a leading - means descending")
	f.registerWindow(command)
	f.registerFields(command)
	flags.BoolVar(&f.page, "page", false, "with --limit: print a cursor for the next page on standard error")
	flags.StringVar(&f.after, "after", "", "print the page that follows this `CURSOR`")
	flags.BoolVar(&f.explain, "explain", false, "run the query, and print its plan and costs instead of its answer")
	f.registerPad(command)
	f.registerArguments(command)
	return command
}

func (c *call) find(ctx context.Context, name string, q zdb.Query, f findFlags) error {
	if f.page && !f.limit.set {
		return fault.Invalid.Errorf("--page needs --limit, the size of a page")
	}
	collection, err := c.collection(ctx, name)
	if err != nil {
		return err
	}
	whenEmpty := func() error { return c.explainEmpty(ctx, name) }
	switch q = q.After(f.after); {
	case f.explain:
		plan, err := collection.Explain(ctx, q)
		if err == nil {
			err = whenEmpty()
		}
		if err != nil {
			return err
		}
		if c.flags.format == "" || c.flags.format == "table" {
			return c.printLine(strings.TrimSuffix(plan.String(), "\n"))
		}
		return printObjects(c, plan)
	case f.page || f.after != "" && f.limit.set:
		docs, next, err := collection.Page(ctx, q)
		if err == nil {
			err = printAll(c, each(docs), columnsOf(f.fields), whenEmpty)
		}
		if err == nil && next != "" {
			c.notef("next page: --after %s", next)
		}
		return err
	}
	return printAll(c, collection.Find(ctx, q), columnsOf(f.fields), whenEmpty)
}

func (c *call) countCommand() *cobra.Command {
	var f queryFlags
	command := c.command("count COLL [WHERE]", "Print how many documents meet a condition.\n\n"+whereHelp,
		"zdb count cities\nzdb count cities \"population > 1000000\"",
		func(ctx context.Context, args []string) error {
			collection, err := c.collection(ctx, args[0])
			if err != nil {
				return err
			}
			n, err := collection.Count(ctx, f.query(args[1:]...))
			if err == nil && n == 0 {
				err = c.explainEmpty(ctx, args[0])
			}
			if err != nil {
				return err
			}
			return c.printLine(n)
		})
	f.registerPad(command)
	f.registerArguments(command)
	return command
}

func (c *call) minCommand() *cobra.Command {
	return c.extremeCommand("min", "least", (*documents).Min)
}

func (c *call) maxCommand() *cobra.Command {
	return c.extremeCommand("max", "greatest", (*documents).Max)
}

func (c *call) extremeCommand(name, adjective string, extreme func(*documents, context.Context, string, zdb.Query) (any, error)) *cobra.Command {
	var f queryFlags
	command := c.command(name+" COLL FIELD [WHERE]", "Print the "+adjective+" value of a field.\n\nIt is printed as JSON, and is null if no document has one.",
		"zdb "+name+` cities population "country_code = 'FR'"`,
		func(ctx context.Context, args []string) error {
			collection, err := c.collection(ctx, args[0])
			if err != nil {
				return err
			}
			found, err := extreme(collection, ctx, args[1], f.query(args[2:]...))
			if err == nil && found == nil {
				err = c.explainEmpty(ctx, args[0])
			}
			if err != nil {
				return err
			}
			v, err := mapper.FromGo(found)
			if err != nil {
				return err
			}
			return c.printLine(v)
		})
	f.registerArguments(command)
	return command
}
