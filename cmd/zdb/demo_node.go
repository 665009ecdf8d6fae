package main

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/mattn/go-runewidth"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/tabular"
)

const (
	shownLines = 12
	paneWidth  = 38
	// A shorter word could turn up in ciphertext by chance.
	shortestWord = 6
	mostWords    = 100
)

// compare shows documents beside the node's blocks, and searches the node's
// folder for their words. before is that folder as it was without the data.
func (t *tour) compare(ctx context.Context, collection string, before [][]byte) error {
	docs, _, err := zdb.Collection[zdb.Document](t.db, collection).Page(ctx, zdb.All().Limit(mostWords))
	if err != nil {
		return err
	}
	read, words := []string{"WHAT THE CLIENT READS"}, []string{collection}
	for _, doc := range docs {
		for _, field := range doc {
			read = append(read, tabular.Printable(fmt.Sprintf("%s: %v", field.Name, field.Value)))
			if text, ok := field.Value.(string); ok {
				words = append(words, text)
			}
			words = append(words, field.Name)
		}
		read = append(read, "")
	}
	held := []string{"WHAT THE NODE HOLDS"}
	var count, size int64
	for block, err := range t.node.Blocks() {
		if err != nil {
			return err
		}
		if count, size = count+1, size+int64(len(block)); len(held) <= shownLines {
			id := block.ID()
			held = append(held, fmt.Sprintf("block %x…, %s", id[:6], byteSize(len(block))))
			for line := range slices.Chunk(block[:min(len(block), shownLines*12)], 12) {
				held = append(held, fmt.Sprintf("% x", line))
			}
		}
	}
	t.say("")
	blank := make([]string, shownLines+1)
	read, held = append(read, blank...), append(held, blank...)
	for i := range blank {
		left := runewidth.FillRight(runewidth.Truncate(read[i], paneWidth, "…"), paneWidth)
		t.say("%s", strings.TrimSpace(left+" │ "+held[i]))
	}

	words = slices.DeleteFunc(words, func(word string) bool { return len(word) < shortestWord || holds(before, word) })
	words = slices.Compact(slices.Sorted(slices.Values(words[:min(len(words), mostWords)])))
	files := t.nodeFiles()
	if i := slices.IndexFunc(words, func(word string) bool { return holds(files, word) }); i >= 0 {
		return fmt.Errorf("the node's folder holds %q; please report this", words[i])
	}
	t.say("\nThe node has %s, %s in all. A search of its %s\nfor %d of the field names and values found none.",
		plural(count, "sealed block"), byteSize(size), plural(len(files), "file"), len(words))
	return t.err
}

func holds(files [][]byte, word string) bool {
	return slices.ContainsFunc(files, func(file []byte) bool { return bytes.Contains(file, []byte(word)) })
}

// nodeFiles returns the content of each file in the node's folder. The node is
// running, so a file may be gone or locked by the time that it is read.
func (t *tour) nodeFiles() (files [][]byte) {
	_ = filepath.WalkDir(filepath.Join(t.folder, "node"), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			if data, err := os.ReadFile(path); err == nil {
				files = append(files, data)
			}
		}
		return nil
	})
	return files
}
