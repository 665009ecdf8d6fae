package zdb_test

import (
	"errors"
	"reflect"
	"strings"
	"testing"

	"github.com/zdb/zdb"
	"github.com/zdb/zdb/internal/sim"
)

func TestARevertNamesWhatItDrops(t *testing.T) {
	for _, repair := range []bool{false, true} {
		onRig(t, sim.Config{}, func(r *rig) {
			ada := r.enrol("ada")
			add := func(ix zdb.Index) { r.must(rows(ada).AddIndex(r.ctx, ix)) }
			add(zdb.Index{Fields: "rank"})
			add(zdb.Index{Fields: "kept"})
			add(zdb.Index{Fields: "weakened", Unique: true})
			before, err := ada.Head(r.ctx)
			r.must(err)

			unique := zdb.Index{Fields: "rank", Unique: true}
			ref := zdb.Reference{Field: "row", Collection: "rows", OnDelete: zdb.Cascade}
			add(unique)
			r.must(rows(ada).DropIndex(r.ctx, zdb.Index{Fields: "weakened"}))
			add(zdb.Index{Fields: "weakened"})
			r.must(memos(ada).AddReference(r.ctx, ref))
			if repair {
				r.enrol("bob")
				r.must(errors.Join(errorOf(ada.AddWriter(r.ctx, "bob", "")), ada.RemoveWriter(r.ctx, "bob")))
			}
			after, err := ada.Head(r.ctx)
			r.must(err)

			got, err := ada.RevertAndReport(r.ctx, before.Version)
			want := zdb.RevertResult{
				DroppedIndexes:    map[string][]zdb.Index{"rows": {unique}, "memos": {{Fields: "row"}}},
				DroppedReferences: map[string][]zdb.Reference{"memos": {ref}},
			}
			if err != nil || !reflect.DeepEqual(got, want) {
				t.Errorf("repair %v: got %v, %v", repair, got, err)
			}
			r.must(ada.Revert(r.ctx, after.Version))
			if logged := r.warnings.take(); strings.Count(logged, "dropped") != 1 || strings.Contains(logged, "weakened") {
				t.Errorf("repair %v: the log has %q", repair, logged)
			}
		})
	}
}
