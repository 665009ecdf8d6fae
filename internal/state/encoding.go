package state

import (
	"encoding/binary"
	"reflect"
	"time"

	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/disk"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/record"
)

const (
	entryFormat = 1
	entryHeader = 10
)

// commands numbers the commands, for good. Those that store users' data are
// refused on a full disk.
var commands = map[byte]struct {
	is     reflect.Type
	stores bool
}{
	1:  {reflect.TypeFor[*Enrol](), true},
	2:  {reflect.TypeFor[*Append](), true},
	3:  {reflect.TypeFor[*Upload](), true},
	4:  {reflect.TypeFor[*Abandon](), false},
	5:  {reflect.TypeFor[*Prune](), false},
	6:  {reflect.TypeFor[*Invite](), false},
	7:  {reflect.TypeFor[*SetRoster](), false},
	8:  {reflect.TypeFor[*Amend](), false},
	9:  {reflect.TypeFor[*Bury](), false},
	10: {reflect.TypeFor[*SetTag](), false},
	11: {reflect.TypeFor[*SetUser](), false},
	12: {reflect.TypeFor[*NoteRead](), false},
	13: {reflect.TypeFor[*Raise](), false},
}

func numberOf(command Command) byte {
	for number, kind := range commands {
		if kind.is == reflect.TypeOf(command) {
			return number
		}
	}
	panic("state: the table of commands lacks " + reflect.TypeOf(command).String())
}

// Encode returns a command as it lies in Raft's log:
//
//	format(1) number(1) unix-ns(8) CBOR
func Encode(command Command, now time.Time) []byte {
	return codec.Append(binary.BigEndian.AppendUint64([]byte{entryFormat, numberOf(command)}, uint64(now.UnixNano())), command)
}

// Decode reads what [Encode] wrote.
func Decode(index uint64, encoded []byte) (Entry, error) {
	if len(encoded) < entryHeader || encoded[0] != entryFormat || commands[encoded[1]].is == nil {
		return Entry{}, fault.Failed.Errorf("command %d is of an unknown format or kind: upgrade this node", index)
	}
	command := reflect.New(commands[encoded[1]].is.Elem()).Interface().(Command)
	if err := codec.Decode(encoded[entryHeader:], command); err != nil {
		return Entry{}, fault.Corrupt.Errorf("command %d is malformed: %w", index, err)
	}
	if raise, ok := command.(*Raise); ok && raise.Format > record.Newest {
		return Entry{}, fault.Failed.Errorf("command %d is for format %d: upgrade this node", index, raise.Format)
	}
	return Entry{Index: index, Time: time.Unix(0, int64(binary.BigEndian.Uint64(encoded[2:]))), Command: command}, nil
}

// StoresData reports whether an encoded command must wait for room on the disk.
func StoresData(encoded []byte) bool {
	return len(encoded) >= entryHeader && commands[encoded[1]].stores
}

// leastRoom is the free space without which even a deletion would fail, and stop the node.
const leastRoom = 1 << 20

// Stores reports whether a command stores users' data.
func Stores(command Command) bool { return commands[numberOf(command)].stores }

// Room fails if the disk is too full for a command.
func (m *Machine) Room(command Command) error {
	if Stores(command) {
		return m.disk.Room(disk.StateDir, 0)
	}
	return m.disk.Room(disk.StateDir, leastRoom-disk.Reserve)
}
