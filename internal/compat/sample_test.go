package compat

import (
	"crypto/ed25519"
	"crypto/sha256"
	"fmt"
	"reflect"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/zdb/zdb/blocks"
	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/placement"
	"github.com/zdb/zdb/internal/record"
	"github.com/zdb/zdb/internal/rpc"
	"github.com/zdb/zdb/internal/wire"
)

// sample gives every field behind a pointer a value that is not zero, and differs from its neighbours'.
func sample[T any](pointer T) T {
	var n byte
	fill(reflect.ValueOf(pointer).Elem(), &n)
	return pointer
}

func samplePeer(n byte) peer.ID { return peer.ID([]byte{0, 2, 'p', n}) } // an identity multihash

func fill(v reflect.Value, n *byte) {
	*n = *n%100 + 1
	switch kind := v.Kind(); {
	case v.Type() == reflect.TypeFor[time.Time]():
		v.Set(reflect.ValueOf(time.Unix(1e9, int64(*n))))
	case v.Type() == reflect.TypeFor[peer.ID]():
		v.SetString(string(samplePeer(*n)))
	case v.Type() == reflect.TypeFor[record.Format]():
		v.SetUint(uint64(record.Newest))
	case kind == reflect.Bool:
		v.SetBool(true)
	case kind == reflect.String:
		v.SetString(fmt.Sprint("text ", *n))
	case v.CanInt():
		v.SetInt(1<<(v.Type().Bits()-2) + int64(*n)%64) // It would not fit a narrower type.
	case v.CanUint():
		v.SetUint(1<<(v.Type().Bits()-1) + uint64(*n))
	case kind == reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		fill(v.Elem(), n)
	case kind == reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 1, 1))
		fill(v.Index(0), n)
	case kind == reflect.Array:
		fill(v.Index(0), n)
		fill(v.Index(v.Len()-1), n)
	case kind == reflect.Struct:
		for i := range v.NumField() {
			if field := v.Type().Field(i); field.IsExported() || field.Anonymous {
				fill(v.Field(i), n)
			}
		}
	default:
		panic("there is no sample of " + v.Type().String())
	}
}

// lost returns the path of something in old CBOR that is not in new, or nothing.
func lost(old, now any) string {
	switch old := old.(type) {
	case map[any]any:
		fields, _ := now.(map[any]any)
		for name, value := range old {
			if where := lost(value, fields[name]); where != "" {
				return fmt.Sprint(".", name, where)
			}
		}
	case []any:
		items, _ := now.([]any)
		if len(items) != len(old) {
			return " (its length)"
		}
		for i := range old {
			if where := lost(old[i], items[i]); where != "" {
				return fmt.Sprint("[", i, "]", where)
			}
		}
	default:
		if !reflect.DeepEqual(old, now) {
			return " (its value)"
		}
	}
	return ""
}

type signer struct{ key ed25519.PrivateKey }

func (s signer) PublicKey() record.PublicKey { return record.PublicKey(s.key[ed25519.SeedSize:]) }
func (s signer) Sign(message []byte) []byte  { return ed25519.Sign(s.key, message) }

// constants are what both ends must agree on, and no message's shape shows.
func constants() transcript {
	way := signer{ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))}
	terms := wire.Terms{
		Share: record.LogID{1}, Reader: "reader", Signer: way.PublicKey(), Keys: wire.PublicKeys{Mail: []byte{2}, Sharing: []byte{3}},
		From: 4, Expires: time.Unix(1e9, 5),
	}
	grant, block := terms.ID(), blocks.ID(sha256.Sum256(nil))
	var census placement.Census
	census.Add(block)
	shard, members := placement.ShardOf(block), []peer.ID{samplePeer(1), samplePeer(2), samplePeer(3), samplePeer(4), samplePeer(5)}
	t := transcript{
		"constant protocol":  []byte(rpc.Protocol),
		"constant login":     wire.Binding{Node: "node", Client: "client"}.Login("user", way).Signature,
		"constant voucher":   wire.VoucherMessage(way.PublicKey()),
		"constant terms":     terms.Message(),
		"constant grant-id":  []byte(grant.String()),
		"constant block-id":  []byte(block.String()),
		"constant placement": codec.Append(nil, []any{shard, placement.NewMap(members, 3).Rank(shard), census[shard]}),
		"constant failures":  {byte(fault.Failed), byte(fault.Invalid), byte(fault.NotFound), byte(fault.Denied), byte(fault.Unreachable), byte(fault.Corrupt)},
		"constant locks":     {byte(wire.TakeLock), byte(wire.RenewLock), byte(wire.FreeLock)},
		"constant leases":    fmt.Appendln(nil, wire.WriteLease, wire.FoldLease, wire.StoreLease),
		"constant members":   fmt.Appendln(nil, wire.RoleUser, wire.RoleStorage, wire.RolePinning, wire.Active, wire.Away, wire.Leaving),
		"constant sizes": fmt.Appendln(nil, rpc.MaxRequest, rpc.MaxReply, rpc.MaxInFlight, codec.MaxItems, blocks.MaxSize, record.MaxSize,
			record.ChunkBlocks, wire.MaxGet, wire.MaxUpload, wire.MaxTail, wire.MaxPasses, wire.MaxSlotSize, wire.MaxReadSlots),
		"constant periods": fmt.Appendln(nil, wire.ReadLease, wire.UploadLease, wire.MaxWait, wire.MaxLockTerm),
	}
	for _, op := range wire.Ops {
		t["constant who-may-"+op.Name] = []byte{byte(op.Who)}
	}
	return t
}
