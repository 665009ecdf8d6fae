package zdb

import (
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"sync"

	"github.com/zdb/zdb/internal/chain"
	"github.com/zdb/zdb/internal/codec"
	"github.com/zdb/zdb/internal/durable"
	"github.com/zdb/zdb/internal/fault"
	"github.com/zdb/zdb/internal/keyring"
)

// A folder is the client's place on disk. It holds no plaintext and no user's key.
type folder string

func (f folder) profilePath() string  { return filepath.Join(string(f), "profile.json") }
func (f folder) store() string        { return filepath.Join(string(f), "store") }
func (f folder) cache() string        { return filepath.Join(string(f), "cache") }
func (f folder) tails() string        { return filepath.Join(f.cache(), "tails") }
func (f folder) watches() string      { return filepath.Join(string(f), "watches") }
func (f folder) breaks() chain.Breaks { return chain.Breaks(filepath.Join(string(f), "breaks")) }
func (f folder) heads() chain.Memory  { return chain.Memory(filepath.Join(string(f), "heads")) }

const (
	profileFormat  = 1
	maxProfileSize = 1 << 20
)

// A profile says whose folder it is and where the data lives.
type profile struct {
	Format int    `json:"format"`
	User   string `json:"user"`
	// Revision is the latest of the keyring that this device has seen.
	Revision uint64 `json:"revision"`
	// Memory is all that the device keeps of the keyring, in CBOR. An earlier zdb drops it.
	Memory []byte `json:"memory,omitempty"`
	// Way has the public parameters of the way in that was used last, such as a salt.
	Way []byte `json:"way,omitempty"`
	// Swarm has the swarm's addresses and key. Without it the node is embedded.
	Swarm []byte `json:"swarm,omitempty"`
}

// memory has only the revision, if there is no more or that is of another.
func (p *profile) memory() keyring.Memory {
	var m keyring.Memory
	if codec.Decode(p.Memory, &m) != nil || m.Revision != p.Revision || m.Anchors < 0 {
		return keyring.Memory{Revision: p.Revision}
	}
	return m
}

func (p *profile) remember(m keyring.Memory) {
	p.Revision = m.Revision
	p.Memory = codec.Append(nil, m)
}

// profile returns nil if the folder has none.
func (f folder) profile() (*profile, error) {
	file, err := os.Open(f.profilePath())
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	stored, err := io.ReadAll(io.LimitReader(file, maxProfileSize))
	if err = errors.Join(err, file.Close()); err != nil {
		return nil, err
	}
	return f.decodeProfile(stored)
}

func (f folder) decodeProfile(stored []byte) (*profile, error) {
	var p profile
	// The format comes first, since a later one may have other fields.
	switch err := json.Unmarshal(stored, &p); {
	case p.Format > profileFormat:
		return nil, fault.Failed.Errorf("%s has format %d, which this version of zdb does not know; upgrade zdb", f.profilePath(), p.Format)
	case err != nil || p.Format != profileFormat || p.User == "":
		return nil, f.damaged()
	}
	return &p, nil
}

func (f folder) damaged() error {
	return fault.Corrupt.Errorf("%s is damaged; delete that file alone, then log in again under your name", f.profilePath())
}

// A profileKeeper follows what changes in a profile. It writes nothing before
// start, so that a failed opening leaves the folder free.
type profileKeeper struct {
	folder folder
	log    *slog.Logger

	mu      sync.Mutex
	profile profile
	started bool
}

func (k *profileKeeper) start(goBack bool) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.started = true
	return k.save(goBack)
}

func (k *profileKeeper) change(edit func(*profile)) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if edit(&k.profile); !k.started {
		return
	}
	if err := k.save(false); err != nil {
		k.log.Warn("cannot update the profile", "error", err)
	}
}

func (k *profileKeeper) save(goBack bool) error {
	p := k.profile
	p.Format = profileFormat
	if stored, err := k.folder.profile(); err == nil && stored != nil {
		if !goBack && stored.Revision > p.Revision { // Another process is ahead.
			p.Revision = stored.Revision
			p.Memory = stored.Memory
		}
		if reflect.DeepEqual(p, *stored) {
			return nil
		}
	}
	encoded, err := json.Marshal(p)
	if err != nil {
		return err
	}
	return durable.WriteFile(k.folder.profilePath(), append(encoded, '\n'))
}
