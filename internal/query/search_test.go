package query_test

import (
	"strings"
	"testing"

	"github.com/zdb/zdb/internal/catalog"
	"github.com/zdb/zdb/internal/collection"
	"github.com/zdb/zdb/internal/fulltext"
	"github.com/zdb/zdb/internal/query"
	"github.com/zdb/zdb/internal/txn"
	"github.com/zdb/zdb/internal/txn/txntest"
	"github.com/zdb/zdb/internal/value"
	"github.com/zdb/zdb/internal/where"
)

func TestTextIndexOfAnotherTokenizerIsRefusedUntilRebuilt(t *testing.T) {
	ctx, db := t.Context(), txntest.Open(t, txn.Config{})
	succeed := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	language, tokenizer, err := fulltext.Settings("")
	succeed(err)
	index := catalog.Index{Fields: value.Terms{{Path: value.NewPath("text")}}, Text: &catalog.Text{Language: language, Tokenizer: tokenizer}}
	var hits []query.Hit
	search := func(tx *txn.Tx) (err error) {
		hits, err = query.Search(ctx, tx, query.Query{From: "notes", Where: where.And{}, Limit: 10}, query.Words{Text: "river"})
		return err
	}
	put := func(tx *txn.Tx) error {
		_, err := collection.Put(ctx, tx, "notes", []value.Object{{{Name: "text", Value: value.Text("rivers")}}}, collection.Insert)
		return err
	}
	succeed(collection.AddIndex(ctx, db, "notes", index))
	succeed(db.Update(ctx, put))
	succeed(db.Update(ctx, func(tx *txn.Tx) error {
		c, err := collection.Open(ctx, tx, "notes")
		succeed(err)
		c.Indexes[0].Text.Tokenizer++
		stored, err := c.Encode()
		tx.Replace(c.Key(), stored)
		return err
	}))

	for _, err := range []error{db.View(ctx, search), db.Update(ctx, put)} {
		if err == nil || !strings.Contains(err.Error(), "add the index again") {
			t.Errorf("with another tokenizer: %v", err)
		}
	}
	succeed(collection.AddIndex(ctx, db, "notes", index))
	succeed(db.Update(ctx, put))
	if succeed(db.View(ctx, search)); len(hits) != 2 {
		t.Errorf("after the rebuild: %v", hits)
	}
}
