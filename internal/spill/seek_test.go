package spill

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"testing"
)

func TestSpoolReadsAnywhere(t *testing.T) {
	data := make([]byte, 5*chunkSize+7)
	source := rand.NewChaCha8([32]byte{})
	_, _ = source.Read(data) // never fails
	random := rand.New(source)
	for _, memory := range []int{0, 100, 2*chunkSize + 1, 2 * len(data)} {
		s := NewSpool(memory)
		if _, err := s.Write(data); err != nil {
			t.Fatal(err)
		}
		for range 200 {
			offset, size := random.Int64N(int64(len(data)+chunkSize)), 1+random.IntN(3*chunkSize)
			got, want := make([]byte, size), make([]byte, size)
			n, err := s.ReadAt(got, offset)
			wantN, wantErr := bytes.NewReader(data).ReadAt(want, offset)
			if n != wantN || !errors.Is(err, wantErr) || !bytes.Equal(got, want) {
				t.Fatalf("memory %d, %d bytes at %d: got %d and %v, want %d and %v, or other bytes", memory, size, offset, n, err, wantN, wantErr)
			}
		}
		if err := s.Close(); err != nil {
			t.Error(err)
		}
	}
}
