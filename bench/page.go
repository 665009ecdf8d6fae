package main

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

const docsFolder = "../docs"

var writeDocs = flag.Bool("write", false, "put the tables and plots into the pages under docs")

// writeTable puts a group's table into the pages that have a place for it.
func (b *bench) writeTable(group string) error {
	if !*writeDocs {
		return nil
	}
	pages, err := filepath.Glob(filepath.Join(docsFolder, "*.md"))
	if err != nil {
		return err
	}
	for _, path := range pages {
		page, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		changed, err := withTable(string(page), group, b.table.String())
		if err == nil && changed != string(page) {
			err = os.WriteFile(path, []byte(changed), 0o644)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
	}
	return nil
}

// withTable replaces what stands between a group's markers.
func withTable(page, group, table string) (string, error) {
	const opening, end = "<!-- bench:", "<!-- /bench -->"
	start := opening + group + " -->\n"
	before, rest, marked := strings.Cut(page, start)
	if !marked {
		return page, nil
	}
	old, after, closed := strings.Cut(rest, end)
	if !closed || strings.Contains(old, opening) {
		return "", fmt.Errorf("the table of %s needs the line %s after it", group, end)
	}
	return before + start + table + end + after, nil
}

func (b *bench) writePlot(name string, svg []byte) error {
	if !*writeDocs {
		return nil
	}
	return os.WriteFile(filepath.Join(docsFolder, name), svg, 0o644)
}
