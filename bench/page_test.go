package main

import "testing"

func TestAGroupRewritesOnlyItsOwnTable(t *testing.T) {
	const other = "prose\n<!-- bench:reads -->\nkept\n<!-- /bench -->\n"
	got, err := withTable("<!-- bench:load -->\nold\n<!-- /bench -->\n"+other, "load", "new\n")
	if want := "<!-- bench:load -->\nnew\n<!-- /bench -->\n" + other; got != want || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
	if got, err := withTable("<!-- bench:load -->\nold\n"+other, "load", "new\n"); err == nil {
		t.Errorf("a table with no end took the next one's: %q", got)
	}
}
