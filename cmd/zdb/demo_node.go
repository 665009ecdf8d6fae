package main

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/mattn/go-runewidth"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/tabular"
)

const (
	shownLines   = 14
	paneWidth    = 38
	bytesPerLine = 8
	// A shorter word could turn up in ciphertext by chance.
	shortestWord = 6
	mostWords    = 100
)

// compare shows documents beside what the node holds, and searches the node's
// folder for their words. before is that folder as it was without the data.
func (t *tour) compare(ctx context.Context, collection string, before folderCopy) error {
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
	now := t.copyNodeFolder()
	title, data, err := t.specimen(before, now)
	if err != nil {
		return err
	}
	blank := make([]string, shownLines)
	read, held := append(read, blank...), slices.Concat([]string{"WHAT THE NODE HOLDS", title}, hexLines(data), blank)
	t.say("")
	for i := range shownLines {
		left := runewidth.FillRight(runewidth.Truncate(read[i], paneWidth, "…"), paneWidth)
		t.say("%s", strings.TrimRight(left+" │ "+held[i], " "))
	}

	words = slices.DeleteFunc(slices.Compact(slices.Sorted(slices.Values(words))), func(word string) bool {
		return len(word) < shortestWord || before.holds(word)
	})
	words = words[:min(len(words), mostWords)]
	if i := slices.IndexFunc(words, now.holds); i >= 0 {
		return fmt.Errorf("the node's folder holds %q; please report this", words[i])
	}
	t.say("\nA search of the node's %s for %d of the names and values found none.", plural(len(now), "file"), len(words))
	return t.err
}

// specimen returns a block of the node's. Little data makes no blocks and is
// sealed inside a record of the log; then it returns the middle of what the
// node has added to its folder.
func (t *tour) specimen(before, now folderCopy) (title string, data []byte, err error) {
	for block, err := range t.node.Blocks() {
		id := block.ID()
		return fmt.Sprintf("block %x…, %s", id[:6], byteSize(len(block))), block, err
	}
	var most int
	for _, name := range slices.Sorted(maps.Keys(now)) {
		if added := len(now[name]) - len(before[name]); added > most {
			at := len(now[name]) - added/2
			most, title, data = added, fmt.Sprintf("%s, from byte %d", name, at), now[name][at:]
		}
	}
	return title, data, nil
}

func hexLines(data []byte) (lines []string) {
	for line := range slices.Chunk(data[:min(len(data), shownLines*bytesPerLine)], bytesPerLine) {
		text := slices.Clone(line)
		for i, b := range text {
			if b < ' ' || b > '~' {
				text[i] = '.'
			}
		}
		lines = append(lines, fmt.Sprintf("% x  %s", line, text))
	}
	return lines
}

// A folderCopy has the content of each file by its path.
type folderCopy map[string][]byte

func (f folderCopy) holds(word string) bool {
	for _, data := range f {
		if bytes.Contains(data, []byte(word)) {
			return true
		}
	}
	return false
}

// copyNodeFolder passes over a file that is gone or locked, since the node is running.
func (t *tour) copyNodeFolder() folderCopy {
	folder, files := os.DirFS(t.nodeFolder), folderCopy{}
	_ = fs.WalkDir(folder, ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			if data, err := fs.ReadFile(folder, name); err == nil {
				files[name] = data
			}
		}
		return nil
	})
	return files
}
