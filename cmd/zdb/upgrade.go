package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/tabular"
)

func (c *call) upgradeCommand() *cobra.Command {
	var sure bool
	upgrade := c.onDatabase("upgrade", `Move the account and its databases to the newest format.

It says what will change and who will need a newer zdb, and asks. History, tags,
writers and shares stay. Indexes and references are rebuilt to look into arrays;
it first lists the duplicates and dangling references that they would find. If
it is stopped, run it again to go on.`,
		"zdb upgrade\nzdb upgrade --yes", func(ctx context.Context, db *zdb.DB, _ []string) error {
			plan, err := db.PlanUpgrade(ctx)
			if err != nil {
				return err
			}
			summary := struct {
				Upgraded bool `json:"upgraded"`
				zdb.UpgradePlan
			}{plan.Needed(), plan}
			if !plan.Needed() {
				return c.printSummary(summary, "the account and its databases have format %d already", plan.Format)
			}
			c.describeUpgrade(plan)
			if err := c.listConflicts(plan); err != nil {
				return err
			}
			if !sure {
				if err := c.askToUpgrade(ctx); err != nil {
					return err
				}
			}
			if err := c.during("upgrading", func() error { return db.Upgrade(ctx) }); err != nil {
				return err
			}
			return c.printSummary(summary, "the account and its databases now have format %d", plan.Format)
		})
	upgrade.Flags().BoolVar(&sure, "yes", false, "go ahead without asking")
	return upgrade
}

func (c *call) describeUpgrade(plan zdb.UpgradePlan) {
	c.notef("In format %d a node cannot bring back a tag or a share that you have removed, and rekey --identity works.", plan.Format)
	c.notef("An earlier zdb cannot open it, and there is no way back. History, tags, writers and shares stay.")
	if plan.Account {
		c.notef("The account moves to it, so each of your devices will need this zdb or a newer one.")
	}
	list := func(what string, names []string) {
		if len(names) > 0 {
			c.notef("  %s: %s", what, tabular.Printable(strings.Join(names, ", ")))
		}
	}
	for _, d := range plan.Databases {
		c.notef("The database %s moves to it.", tabular.Printable(d.Name))
		var tags []string
		for _, t := range d.Tags {
			tags = append(tags, fmt.Sprintf("%s (version %d)", t.Name, t.Version))
		}
		list("writers, who will need this zdb or a newer one", d.Writers)
		if len(d.Rebuilt) == 0 {
			list("readers of its shares, who can keep their zdb", d.Readers)
		} else {
			list("readers of its shares, who will need this zdb or a newer one if they hold an index named below", d.Readers)
		}
		list("tags", tags)
		for _, name := range d.Rebuilt {
			list("rebuilt", []string{name})
		}
	}
}

// listConflicts fails if there are any.
func (c *call) listConflicts(plan zdb.UpgradePlan) error {
	var total int64
	for _, d := range plan.Databases {
		total += d.ConflictCount
		for _, conflict := range d.Conflicts {
			c.notef("%s", tabular.Printable(d.Name+": "+conflict))
		}
		if more := d.ConflictCount - int64(len(d.Conflicts)); more > 0 {
			c.notef("%s: and %d more", tabular.Printable(d.Name), more)
		}
	}
	if total == 0 {
		return nil
	}
	return fault.Failed.Errorf("nothing has changed, since the rebuilt indexes and references would find %s; mend those documents, or drop the index or reference, and run this again",
		plural(total, "conflict"))
}

func (c *call) askToUpgrade(ctx context.Context) error {
	keyboard, err := c.openKeyboard()
	if err != nil {
		return fault.Invalid.Errorf("nothing has changed; add --yes to go ahead")
	}
	defer func() { _ = keyboard.Close() }() // it was only read
	answer, err := c.prompt(ctx, keyboard, "Type yes to go ahead: ", true)
	if err == nil && !strings.EqualFold(strings.TrimSpace(answer), "yes") {
		err = fault.Invalid.Errorf("the upgrade was not confirmed, so nothing has changed")
	}
	return err
}
