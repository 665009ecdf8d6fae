package wiretest

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/zdb/zdb/internal/codec"
)

// Pick returns one of the choices.
func Pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

// Junk returns bytes that do not compress.
func Junk(random *rand.Rand, size int) []byte {
	var seed [32]byte
	for i := range seed {
		seed[i] = byte(random.Uint32())
	}
	junk := make([]byte, size)
	_, _ = rand.NewChaCha8(seed).Read(junk) // It never fails.
	return junk
}

// Mutate returns a message's CBOR with one value replaced by an extreme or a slightly
// wrong one of the same type. It works on the CBOR, since that can say more than the
// message's Go type can: an array of no bytes, or a time in the year 10000.
func Mutate(random *rand.Rand, encoded []byte) []byte {
	var tree any
	if err := codec.Decode(encoded, &tree); err != nil {
		return encoded
	}
	return codec.Append(nil, mutate(random, tree))
}

func mutate(random *rand.Rand, node any) any {
	switch node := node.(type) {
	case map[any]any:
		names := slices.SortedFunc(maps.Keys(node), func(a, b any) int { return cmp.Compare(fmt.Sprint(a), fmt.Sprint(b)) })
		if len(names) > 0 {
			name := Pick(random, names...)
			node[name] = mutate(random, node[name])
		}
		return node
	case []any:
		return mutateList(random, node)
	case []byte:
		return mutateBytes(random, node)
	case string:
		if _, err := time.Parse(time.RFC3339, node); err == nil {
			return mutateTime(random)
		}
		return Pick(random, "", "\x00\xff", "../"+node, node+"x", strings.Repeat("x", 100_000))
	case uint64:
		return Pick[any](random, 0, 1, node-1, node+1, node*2, 255, math.MaxUint32, math.MaxInt64, uint64(math.MaxUint64), -1, math.MinInt64)
	case bool:
		return !node
	case nil:
		return Pick[any](random, []any{nil}, map[string]any{}, []byte{}, []any{map[string]any{}}, mutateTime(random))
	}
	return nil
}

func mutateTime(random *rand.Rand) any {
	return Pick[any](random, "9999-12-31T23:59:59-01:00", "0000-01-01T00:00:00+01:00", "9999-12-31T23:59:59Z", "0001-01-01T00:00:01Z", int64(1)<<60, nil)
}

func mutateBytes(random *rand.Rand, old []byte) []byte {
	if len(old) == 0 || random.IntN(3) == 0 {
		return Junk(random, Pick(random, 0, 1, len(old), len(old)+1, 5000, 300_000))
	}
	if random.IntN(3) == 0 {
		return old[:random.IntN(len(old))]
	}
	altered := bytes.Clone(old)
	altered[random.IntN(len(old))] ^= 1 << random.IntN(8)
	return altered
}

func mutateList(random *rand.Rand, list []any) []any {
	if len(list) == 0 {
		return []any{Pick[any](random, nil, []byte{}, map[string]any{})}
	}
	i, j := random.IntN(len(list)), random.IntN(len(list))
	switch random.IntN(10) {
	case 0:
		return slices.Delete(list, i, i+1)
	case 1:
		return slices.Insert(list, i, list[j])
	case 2:
		list[i], list[j] = list[j], list[i]
	case 3:
		return list[:i]
	case 4:
		// The shortest spelling of an entry, many times over.
		var empty any
		if _, isBytes := list[i].([]byte); isBytes {
			empty = []byte{}
		}
		return append(list, slices.Repeat([]any{empty}, Pick(random, 1, 300, 130_000))...)
	default:
		list[i] = mutate(random, list[i])
	}
	return list
}
