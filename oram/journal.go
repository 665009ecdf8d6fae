package oram

import (
	"crypto/cipher"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"

	"github.com/zdb/zdb/internal/seal"
)

// A journal lists the requests that were sent since the state was saved. It has
// a file for each generation, and a state names the first that it does not cover.
//
//	entry: length(4) ^length(4) nonce(12) GCM(step...)
//
// The key and the files' names come from the lease, so only the log opens them.
type journal struct {
	dir        string
	generation uint64
	name       string
	file       *os.File
	aead       cipher.AEAD
	size       int64
}

const (
	journalDir  = "journal"
	entryHeader = 8
)

func journalName(lease seal.Key, generation uint64) string {
	name := lease.Derive("oram journal name", nil)
	return fmt.Sprintf("%x-%d", name[:8], generation)
}

func journalAEAD(lease seal.Key, generation uint64) cipher.AEAD {
	key := lease.Derive("oram journal", binary.BigEndian.AppendUint64(nil, generation))
	return newAEAD(&key, cipher.NewGCMWithRandomNonce)
}

// start makes a generation's file durably, and writes to it from now on.
func (j *journal) start(lease seal.Key, generation uint64) (err error) {
	j.close()
	dir := filepath.Join(j.dir, journalDir)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	j.generation, j.aead, j.size = generation, journalAEAD(lease, generation), 0
	j.name = journalName(lease, generation)
	j.file, err = os.OpenFile(filepath.Join(dir, j.name), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil || runtime.GOOS == "windows" { // It cannot sync a folder.
		return err
	}
	folder, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}

func (j *journal) append(steps []byte) error {
	length := uint32(len(steps) + j.aead.Overhead())
	entry := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, length), ^length)
	entry = j.aead.Seal(entry, nil, steps, binary.BigEndian.AppendUint64(nil, uint64(j.size)))
	j.size += int64(len(entry))
	if _, err := j.file.Write(entry); err != nil {
		return err
	}
	return j.file.Sync()
}

func (j *journal) close() {
	if j.file != nil {
		_ = j.file.Close() // Every entry was synced.
		j.file = nil
	}
}

// wentBack reports whether this device has used the store after the head, which
// is closed: the peers were put back to an older copy, whose slots it has read.
func wentBack(dir string, h head) bool {
	files, _ := os.ReadDir(filepath.Join(dir, journalDir))
	return slices.ContainsFunc(files, func(file fs.DirEntry) bool {
		_, number, _ := strings.Cut(file.Name(), "-")
		generation, _ := strconv.ParseUint(number, 10, 64)
		info, err := file.Info()
		// An empty file of the next generation is a lease that was never noted.
		return generation > h.generation+1 || (generation > h.generation && (err != nil || info.Size() > 0))
	})
}

// journalled is what a journal holds past a saved state.
type journalled struct {
	steps []step
	next  uint64 // the first generation that has no file
}

func readJournal(dir string, h head) (j journalled, err error) {
	for j.next = h.generation; ; j.next++ {
		file, err := os.ReadFile(filepath.Join(dir, journalDir, journalName(h.lease, j.next)))
		switch {
		case errors.Is(err, fs.ErrNotExist) && j.next > h.generation:
			return j, nil
		case errors.Is(err, fs.ErrNotExist):
			return j, errJournal
		case err != nil:
			return j, err
		}
		steps, err := decodeJournal(file, journalAEAD(h.lease, j.next))
		if err != nil {
			return j, err
		}
		j.steps = append(j.steps, steps...)
	}
}

// decodeJournal passes over an entry that is cut short, which was never synced
// and so never sent. Any other damage may hide a request that was.
func decodeJournal(file []byte, aead cipher.AEAD) (all []step, err error) {
	for offset := 0; len(file)-offset >= entryHeader; {
		length, rest := binary.BigEndian.Uint32(file[offset:]), file[offset+entryHeader:]
		if ^length != binary.BigEndian.Uint32(file[offset+4:]) {
			return nil, errJournal
		} else if uint64(length) > uint64(len(rest)) {
			break
		}
		entry, err := aead.Open(nil, nil, rest[:length], binary.BigEndian.AppendUint64(nil, uint64(offset)))
		if err != nil {
			return nil, errJournal
		}
		steps, err := decodeSteps(entry)
		if err != nil {
			return nil, err
		}
		all, offset = append(all, steps...), offset+entryHeader+int(length)
	}
	return all, nil
}
