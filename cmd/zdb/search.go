package main

import (
	"context"
	"math"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/tabular"
)

const (
	scoreField   = "_score"
	snippetField = "match"
)

type searchFlags struct {
	queryFlags
	where, in string
	all       bool
}

func (c *call) searchCommand() *cobra.Command {
	var f searchFlags
	command := c.command("search COLL WORDS...", `Print the documents whose text best matches some words.

The best come first, each with its _score, and 10 unless --limit says otherwise.
Any word may match. Write +word for one that must, -word for one that must not,
"two words" for a phrase and wor* for a prefix. A table shows the words in their
context. The collection needs a text index: zdb index add COLL FIELDS --text.`,
		`zdb search notes "river delta"
zdb search notes '"suspension bridge" -london' --where "year > 1900"`,
		func(ctx context.Context, args []string) error {
			return c.search(ctx, args[0], strings.Join(args[1:], " "), f)
		})
	flags := command.Flags()
	flags.SortFlags = false
	flags.StringVar(&f.where, "where", "", "only documents that meet this `CONDITION`")
	flags.BoolVar(&f.all, "all-words", false, "every word must match")
	flags.StringVar(&f.in, "in", "", "of several text indexes, use the one on these `FIELDS`")
	f.registerWindow(command)
	f.registerFields(command)
	f.registerArguments(command)
	return command
}

func (c *call) search(ctx context.Context, name, words string, f searchFlags) error {
	collection, err := c.collection(ctx, name)
	if err != nil {
		return err
	}
	var options []zdb.SearchOption
	if f.all {
		options = append(options, zdb.AllWords())
	}
	if f.in != "" {
		options = append(options, zdb.SearchIn(f.in))
	}
	hits, err := collection.Search(ctx, words, f.query(f.where), options...)
	if err != nil {
		return err
	}
	rows, style := make([]zdb.Document, len(hits)), columnsOf(f.fields, scoreField)
	for i, hit := range hits {
		doc := slices.DeleteFunc(hit.Document, func(field zdb.Field) bool { return field.Name == scoreField })
		rows[i] = slices.Insert(doc, min(1, len(doc)), zdb.Field{Name: scoreField, Value: hit.Score})
	}
	if c.outputFormat() == "table" && len(f.fields) == 0 {
		rows, style = snippetTable(hits, windowWidth(c.stdout))
	}
	return printAll(c, each(rows), style, func() error { return c.explainEmpty(ctx, name) })
}

// snippetTable shows each hit's words in their context, a row for each field.
func snippetTable(hits []zdb.Hit[zdb.Document], width int) (rows []zdb.Document, style tabular.Style) {
	var emphasis [][][2]int
	for _, hit := range hits {
		row := zdb.Document{{Name: "_id", Value: hit.ID.Value()}, {Name: scoreField, Value: math.Round(hit.Score*1000) / 1000}}
		if len(hit.Snippets) == 0 {
			rows, emphasis = append(rows, row), append(emphasis, nil)
		}
		for _, snippet := range hit.Snippets {
			text, matches := flatten(snippet, width/5)
			row = append(row, zdb.Field{Name: "field", Value: snippet.Field}, zdb.Field{Name: snippetField, Value: text})
			rows, emphasis, row = append(rows, row), append(emphasis, matches), nil
		}
	}
	style.Emphasis = func(row int, column string) [][2]int {
		if column != snippetField {
			return nil
		}
		return emphasis[row]
	}
	return rows, style
}

// flatten returns a snippet's text and where it matches. Unless lead is 0, at
// most that many characters come before the first match, so that a narrow
// window does not cut it off.
func flatten(snippet zdb.Snippet, lead int) (text string, matches [][2]int) {
	for i, part := range snippet.Parts {
		if runes := []rune(part.Text); i == 0 && !part.Match && lead > 0 && len(runes) > lead && len(snippet.Parts) > 1 {
			kept := string(runes[len(runes)-lead:])
			part.Text = "…" + kept[strings.IndexByte(kept, ' ')+1:]
		}
		if text += part.Text; part.Match {
			matches = append(matches, [2]int{len(text) - len(part.Text), len(text)})
		}
	}
	return text, matches
}
