package tabular

import (
	"context"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/zdb/zdb/internal/xlsx/xlsxtest"
)

func TestAnyNumberOfBlankLinesMayComeFirst(t *testing.T) {
	const lines = maxHeadSize/2 + 7
	file := " " + strings.Repeat("\r\n", lines) + "a;b\r\n1;2\r\n"
	rows, _, err := readRows(t.Context(), strings.NewReader(file), Options{})
	if err != nil || len(rows) != 1 || rows[0].Line != lines+2 || rows[0].Doc.String() != `{"a":1,"b":2}` {
		t.Errorf("%v, error %v", rows, err)
	}
}

// cancelAtEnd cancels once its source has been read, which for a small gzip
// file is before any of it is unpacked.
type cancelAtEnd struct {
	source io.Reader
	cancel func()
}

func (r cancelAtEnd) Read(p []byte) (int, error) {
	n, err := r.source.Read(p)
	if err != nil {
		r.cancel()
	}
	return n, err
}

func TestUnpackingStopsWithTheContext(t *testing.T) {
	for _, file := range []string{zipped(strings.Repeat("\n", 4*chunkSize) + "a\n"), xlsxtest.Of("a", "1").File()} {
		ctx, cancel := context.WithCancel(t.Context())
		in, err := openInput(ctx, cancelAtEnd{strings.NewReader(file), cancel}, &Options{})
		if err == nil {
			err = (&Reader{input: in}).openWorkbook()
		}
		if !errors.Is(err, context.Canceled) || strings.Contains(err.Error(), "damaged") {
			t.Errorf("%.4q: %v", file, err)
		}
	}
}

func TestShortRowsAfterALongOneComeInSteps(t *testing.T) {
	w := window{text: strings.Repeat("1\n", 4*stepSize), final: true}
	var c chunk
	syntax{delimiter: ','}.split(&w, &c)
	if len(c.records) > stepSize {
		t.Errorf("%d records at once", len(c.records))
	}
}

func TestBulkyRowsAreNotReadAhead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		filled, taken := 0, 0
		fill := func(b *batch) error {
			if b.size != 0 {
				t.Error("a bulky batch was kept")
			}
			if filled == 6 {
				return io.EOF
			}
			filled++
			b.size = bulkySize + 1
			return nil
		}
		for _, err := range ahead(fill, func() {}) {
			if err != nil {
				t.Fatal(err)
			}
			taken++
			synctest.Wait()
			if filled != taken {
				t.Errorf("%d batches were filled while number %d was in use", filled, taken)
			}
		}
	})
}
