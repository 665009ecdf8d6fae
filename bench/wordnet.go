package main

import (
	"bytes"
	"context"
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"strconv"
	"strings"
	"time"

	"github.com/zdb/zdb"
)

// A text is a line of WordNet or of Cranfield.
type text struct {
	ID    string `json:"id,omitempty"`
	Title string `json:"title,omitempty"`
	Text  string `json:"text"`
}

var (
	textIndex = zdb.Index{Fields: "title,text", Text: true}
	textLoad  = zdb.ImportOptions{ID: "id", Indexes: []zdb.Index{textIndex}}
)

// textsSQL is the same load for FTS5.
const textsSQL = `create virtual table texts using fts5(id unindexed, title, text, tokenize = porter);
.import --csv %q texts
`

func readTexts(path string) (texts []text, err error) {
	lines, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	for line := range bytes.Lines(lines) {
		var t text
		if err := json.Unmarshal(line, &t); err != nil {
			return nil, fmt.Errorf("%s, line %d: %w", path, len(texts)+1, err)
		}
		texts = append(texts, t)
	}
	return texts, nil
}

// textsScript returns a script that loads a file of texts into FTS5. It reads
// them as CSV, which is SQLite's fastest way in.
func (b *bench) textsScript(path string) (string, error) {
	texts, err := readTexts(path)
	if err != nil {
		return "", err
	}
	rows := make([][]string, len(texts))
	for i, t := range texts {
		rows[i] = []string{t.ID, t.Title, t.Text}
	}
	file, err := os.CreateTemp(b.scratch, "")
	if err != nil {
		return "", err
	}
	err = csv.NewWriter(file).WriteAll(rows)
	return fmt.Sprintf(textsSQL, file.Name()), errors.Join(err, file.Close())
}

// withEmbedded runs work on a new embedded database, and closes it.
func withEmbedded(ctx context.Context, dir string, work func(*zdb.DB) error) error {
	db, err := zdb.Init(ctx, dir, zdb.Passphrase("benchmark"))
	if err != nil {
		return err
	}
	err = work(db)
	return errors.Join(err, db.Close())
}

func measureWordNet(ctx context.Context, b *bench) error {
	path, err := b.unzipped("wordnet.jsonl.gz")
	if err != nil {
		return err
	}
	script, err := b.textsScript(path)
	if err != nil {
		return err
	}
	// FTS5 derives no key, so the clock starts once the account is made.
	ours := &loader{load: func(dir string) (rows int64, _ time.Duration, err error) {
		var start time.Time
		err = withEmbedded(ctx, dir, func(db *zdb.DB) (err error) {
			debug.FreeOSMemory()
			start = time.Now()
			rows, err = importFile(ctx, db, "texts", path, textLoad)
			return err
		})
		return rows, time.Since(start), err
	}}
	peer := &loader{load: func(dir string) (int64, time.Duration, error) {
		output, took, err := runSQL(ctx, "sqlite3", filepath.Join(dir, "texts.db"), script+"select max(rowid) from texts;\n")
		rows, _ := strconv.ParseInt(strings.TrimSpace(output), 10, 64)
		return rows, took, err
	}}
	if err := b.takeTurns(ours, peer); err != nil {
		return err
	}
	size, err := textIndexSize(ctx, b, path)
	if err != nil {
		return err
	}
	took := median(ours.times)
	b.report("zdb, with a text index", seconds(took), ratio(took, median(peer.times), "FTS5").atMost(2.5), megabytes(ours.size))
	b.report("SQLite FTS5, not encrypted", seconds(median(peer.times)), megabytes(peer.size))
	b.report("The text index alone", megabytes(size).atMost(10))
	return nil
}

// textIndexSize returns the sealed bytes that adding the index adds.
func textIndexSize(ctx context.Context, b *bench, path string) (int64, error) {
	dir, err := b.newFolder()
	if err != nil {
		return 0, err
	}
	var without, with zdb.CheckResult
	err = withEmbedded(ctx, dir, func(db *zdb.DB) (err error) {
		if _, err := importFile(ctx, db, "texts", path, zdb.ImportOptions{ID: textLoad.ID}); err != nil {
			return err
		}
		if without, err = db.Check(ctx, nil); err != nil {
			return err
		}
		if err := zdb.Collection[text](db, "texts").AddIndex(ctx, textIndex); err != nil {
			return err
		}
		with, err = db.Check(ctx, nil)
		return err
	})
	return with.Bytes - without.Bytes, err
}
