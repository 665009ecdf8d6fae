package seal

import (
	"slices"

	"github.com/zdb/zdb/internal/fault"
)

// Epochs are a database's keys, one of each kind for every key epoch.
type Epochs struct {
	Records []Key
	Gates   []GateKey
}

// Next returns the keys with a fresh epoch added.
func (e Epochs) Next() Epochs {
	return Epochs{append(slices.Clip(e.Records), NewKey()), append(slices.Clip(e.Gates), GateKey(NewKey()))}
}

// Encode returns the keys in the clear, for the caller to seal.
func (e Epochs) Encode() (encoded []byte) {
	for i := range e.Records {
		encoded = append(append(encoded, e.Records[i][:]...), e.Gates[i][:]...)
	}
	return encoded
}

// DecodeEpochs reads what [Epochs.Encode] wrote.
func DecodeEpochs(encoded []byte) (e Epochs, err error) {
	const size = len(Key{}) + len(GateKey{})
	if len(encoded) == 0 || len(encoded)%size != 0 {
		return e, fault.Corrupt.Errorf("a database's keys are malformed")
	}
	for pair := range slices.Chunk(encoded, size) {
		e.Records, e.Gates = append(e.Records, Key(pair)), append(e.Gates, GateKey(pair[len(Key{}):]))
	}
	return e, nil
}
