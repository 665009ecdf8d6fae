package spill

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/zdb/zdb/internal/fault"
)

func closeAtEnd(t *testing.T, c io.Closer) {
	t.Cleanup(func() {
		if err := c.Close(); err != nil {
			t.Error(err)
		}
	})
}

type pair struct{ key, value string }

// randomPairs has many equal keys, shared prefixes, and keys that differ only
// in trailing zeros.
func randomPairs(rng *rand.Rand, n int) []pair {
	prefixes := []string{"", "\x00", "shared", "shared/long/prefix/of/keys"}
	pairs := make([]pair, n)
	for i := range pairs {
		key := []byte(prefixes[rng.IntN(len(prefixes))])
		for range rng.IntN(12) {
			key = append(key, []byte{0, 0, 1, 0xff}[rng.IntN(4)])
		}
		pairs[i] = pair{string(key), fmt.Sprint(i)}
		if rng.IntN(4000) == 0 {
			pairs[i].value = strings.Repeat("large", 300_000)
		}
	}
	return pairs
}

func TestSorterMatchesStableSort(t *testing.T) {
	for _, n := range []int{0, 1, 30, 20_000} {
		for _, memory := range []int{10_000, 300_000, 1 << 30} {
			t.Run(fmt.Sprint(n, "/", memory), func(t *testing.T) {
				want := randomPairs(rand.New(rand.NewPCG(uint64(n), uint64(memory))), n)
				sorter := NewSorter(memory)
				closeAtEnd(t, sorter)
				for _, p := range want {
					if err := sorter.Add([]byte(p.key), []byte(p.value)); err != nil {
						t.Fatal(err)
					}
					if sorter.arena.used > memory {
						t.Fatalf("holds %d bytes", sorter.arena.used)
					}
				}
				slices.SortStableFunc(want, func(a, b pair) int { return strings.Compare(a.key, b.key) })
				for pass := range 2 {
					var got []pair
					c := sorter.Sorted()
					for c.Next() {
						got = append(got, pair{string(c.Key()), string(c.Value())})
					}
					if c.Err() != nil || c.Next() || sorter.Len() != n || !slices.Equal(got, want) {
						t.Fatalf("pass %d: %d pairs of %d, or out of order; error %v", pass, len(got), n, c.Err())
					}
				}
			})
		}
	}
}

func filledSpool(t *testing.T, memory int, data []byte) *Spool {
	spool := NewSpool(memory)
	closeAtEnd(t, spool)
	for piece := range slices.Chunk(data, 7001) {
		if _, err := spool.Write(piece); err != nil {
			t.Fatal(err)
		}
	}
	return spool
}

func TestSpoolReplays(t *testing.T) {
	for _, size := range []int{0, 1, chunkSize, 3*chunkSize + 5} {
		for _, memory := range []int{0, 10, chunkSize + 1, 1 << 20} {
			want := make([]byte, size)
			_, _ = rand.NewChaCha8([32]byte{}).Read(want)
			spool := filledSpool(t, memory, want)
			if onDisk := spool.rest != nil; onDisk != (size > memory) || spool.Size() != int64(size) {
				t.Errorf("size %d, memory %d: on disk %v, size %d", size, memory, onDisk, spool.Size())
			}
			for range 2 {
				if got, err := io.ReadAll(spool.Reader()); err != nil || !bytes.Equal(got, want) {
					t.Errorf("size %d, memory %d: read %d bytes, error %v", size, memory, len(got), err)
				}
			}
		}
	}
}

func TestFileIsSealedAndUnnamed(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("an open file keeps its name")
	}
	dir := t.TempDir()
	t.Setenv("TMPDIR", dir)
	spool := filledSpool(t, 0, bytes.Repeat([]byte("a secret"), chunkSize))
	if names, err := os.ReadDir(dir); err != nil || len(names) > 0 {
		t.Errorf("the folder holds %v, error %v", names, err)
	}
	disk := spool.rest.disk
	raw, err := io.ReadAll(io.NewSectionReader(disk, 0, 1<<30))
	if err != nil || len(raw) < 8*chunkSize || bytes.Contains(raw, []byte("secret")) {
		t.Fatalf("%d bytes on disk, or plaintext among them; error %v", len(raw), err)
	}
	if _, err := disk.WriteAt(raw[:chunkSize+tagSize], chunkSize+tagSize); err != nil {
		t.Fatal(err)
	}
	if _, err := io.ReadAll(spool.Reader()); !errors.Is(err, fault.Corrupt) {
		t.Errorf("reading a chunk that was moved: %v", err)
	}
}

func TestMissingFolderIsReported(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("TMPDIR is not used")
	}
	t.Setenv("TMPDIR", filepath.Join(t.TempDir(), "missing"))
	sorter := NewSorter(0)
	closeAtEnd(t, sorter)
	if err := sorter.Add([]byte("k"), nil); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("Add: %v", err)
	}
	if c := sorter.Sorted(); c.Next() || c.Err() == nil {
		t.Error("the cursor hides the lost pair")
	}
}

func BenchmarkSorter(b *testing.B) {
	rng := rand.New(rand.NewPCG(1, 2))
	keys := make([][]byte, 800_000)
	for i := range keys {
		keys[i] = fmt.Appendf(nil, "prefix%d/%x/%d", i%4, rng.Uint32()>>rng.IntN(24), i)
	}
	for b.Loop() {
		sorter := NewSorter(64 << 20)
		for _, key := range keys {
			if err := sorter.Add(key, nil); err != nil {
				b.Fatal(err)
			}
		}
		for c := sorter.Sorted(); c.Next(); {
			_ = c.Key()
		}
		_ = sorter.Close()
	}
}

func TestACutFileIsNotTheEnd(t *testing.T) {
	s := NewSorter(4 * chunkSize)
	closeAtEnd(t, s)
	for range 100 {
		if err := s.Add(nil, make([]byte, chunkSize/4)); err != nil {
			t.Fatal(err)
		}
	}
	c, read := s.Sorted(), 0
	if err := s.disk.disk.Truncate(3 * chunkSize); err != nil {
		t.Fatal(err)
	}
	for c.Next() {
		read++
	}
	if !errors.Is(c.Err(), fault.Corrupt) {
		t.Errorf("%d of 100 pairs were read, and then: %v", read, c.Err())
	}
}

func TestAMergeReadsOneLargeValueAtATime(t *testing.T) {
	const count, size = 20, 8 * chunkSize
	s := NewSorter(size)
	closeAtEnd(t, s)
	for i := range count {
		if err := s.Add([]byte{byte(i)}, bytes.Repeat([]byte{byte(i)}, size)); err != nil {
			t.Fatal(err)
		}
	}
	c := s.Sorted()
	if !c.Next() || !bytes.Equal(c.Value(), make([]byte, size)) {
		t.Fatal("the first pair is wrong:", c.Err())
	}
	var unread int64
	for _, r := range c.runs {
		unread += r.disk.end - r.disk.offset
	}
	if unread < (count-1)*(size-chunkSize) {
		t.Errorf("the first pair left only %d of %d bytes on the disk", unread, count*size)
	}
}
