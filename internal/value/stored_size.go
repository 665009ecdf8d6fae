package value

import "encoding/binary"

// StoredSize returns the length of what [AppendStored] appends, without the memory for it.
func StoredSize(doc Object) int { return new(storedSizer).fields(doc, doc.index(IDField)) }

// storedSizer has room to write the longest value of a fixed size, a time.
type storedSizer struct {
	scratch [1 + 3*binary.MaxVarintLen64]byte
}

func (s *storedSizer) fields(o Object, skip int) int {
	count, size := 0, 0
	for i := range o {
		if i != skip {
			count++
			size += uvarintSize(len(o[i].Name)) + len(o[i].Name) + s.value(&o[i].Value)
		}
	}
	return uvarintSize(count) + size
}

func (s *storedSizer) value(v *Value) int {
	const tag = 1
	switch v.kind {
	case KindText, KindBytes:
		return tag + uvarintSize(len(v.text)) + len(v.text)
	case KindObject:
		return tag + s.fields(v.Object(), -1)
	case KindArray:
		items := v.Items()
		size := tag + uvarintSize(len(items))
		for i := range items {
			size += s.value(&items[i])
		}
		return size
	}
	return len(appendStoredValue(s.scratch[:0], v))
}

func uvarintSize(n int) int {
	var encoded [binary.MaxVarintLen64]byte
	return binary.PutUvarint(encoded[:], uint64(n))
}
