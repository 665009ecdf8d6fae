package main

import (
	"context"
	"errors"
	"strings"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/value"
)

func (c *call) updateCommand() *cobra.Command {
	var s selection
	var edits []zdb.Edit
	command := c.command("update COLL [ID...]", `Change fields of documents, in one commit.

A VALUE is read as JSON if it is JSON, and as text if not: n=5 sets a number,
name=Ada and zip='"10001"' set text. The changes apply in the order given.
A FIELD such as items.qty is changed in every member of the array, and
items[0].qty in one.

`+idHelp,
		`zdb update users ada --set city=London --unset phone --inc logins=1
zdb update cities --where "country_code = 'FR'" --set eu=true
zdb update users --all --rename phone=tel`,
		func(ctx context.Context, args []string) error {
			if len(edits) == 0 {
				return fault.Invalid.Errorf("say what to change with --set, --unset, --inc or --rename")
			}
			return c.applyChange(ctx, args[0], args[1:], s, change{
				done:    "updated",
				toQuery: func(d *documents, q zdb.Query) (int64, error) { return d.UpdateWhere(ctx, q, edits...) },
				toIDs: func(d *documents, ids []zdb.ID) (int64, error) {
					for _, id := range ids {
						if _, err := d.Update(ctx, id, edits...); err != nil {
							return 0, err
						}
					}
					return int64(len(ids)), nil
				},
			})
		})
	assign := func(edit func(string, any) zdb.Edit) func(string) error {
		return func(text string) error {
			field, v, err := c.parseAssignment(text)
			edits = append(edits, edit(field, v))
			return err
		}
	}
	flags := command.Flags()
	flags.SortFlags = false
	flags.Func("set", "set a field, as `FIELD=VALUE`; may be repeated", assign(zdb.Set))
	flags.Func("unset", "remove this `FIELD`; may be repeated", func(field string) error {
		edits = append(edits, zdb.Unset(field))
		return nil
	})
	flags.Func("inc", "add to a field, as `FIELD=NUMBER`; may be repeated", assign(zdb.Increment))
	flags.Func("rename", "move a field, as `OLD=NEW`; may be repeated", func(text string) error {
		field, to, ok := cutAssignment(text)
		if !ok {
			return errors.New("write it as OLD=NEW")
		}
		edits = append(edits, zdb.Rename(field, to))
		return nil
	})
	s.register(command)
	return command
}

// cutAssignment splits text at the first = that is not in a quoted name.
func cutAssignment(text string) (field, rest string, ok bool) {
	quoted := false
	at := strings.IndexFunc(text, func(r rune) bool {
		quoted = quoted != (r == '"')
		return r == '=' && !quoted
	})
	if at < 0 {
		return "", "", false
	}
	return text[:at], text[at+1:], true
}

// parseAssignment reads FIELD=VALUE.
func (c *call) parseAssignment(text string) (field string, v any, err error) {
	field, text, ok := cutAssignment(text)
	if !ok {
		return "", nil, errors.New("write it as FIELD=VALUE")
	}
	parsed, err := value.ParseJSON([]byte(text))
	if err != nil && strings.IndexAny(text, `{["`) != 0 { // broken JSON is a mistake, not text
		return field, text, nil
	}
	if err == nil {
		c.warnIfRounded(text)
	}
	return field, mapper.Dynamic(parsed), err
}
