package keyring

import (
	"context"
	"fmt"
	"slices"

	"github.com/zdb/zdb/internal/fault"
)

// InUse reports whether the session came in by this way.
func (s *Session) InUse(way WayIn) bool { return way.Verifier == s.entry().PublicKey() }

// Elsewhere reports whether another device has added or changed a way since this one first logged in.
func (s *Session) Elsewhere(way WayIn) bool {
	k, memory := s.latest()
	known := k.knownAs(way)
	known.Elsewhere = true
	return slices.Contains(memory.Ways, known)
}

func (k *Keyring) hasWay(way WayIn) bool {
	id := way.ID()
	return slices.ContainsFunc(k.Ways, func(w WayIn) bool { return w.ID() == id })
}

func (s *Session) warnOfAltered(ways []WayIn) {
	for _, way := range ways {
		step := "so it opens nothing now; remove it and every way in that is not yours, run `zdb rekey --identity`, and add it again"
		if !way.Altered() {
			step = "and is mended; remove every way in that is not yours, and run `zdb rekey --identity`"
		}
		s.account.warn(fmt.Sprintf("the %s %s was altered by someone who had another way in, %s", KindOf(way.Params), way.ID(), step))
	}
}

// AddWay adds a way in.
func (s *Session) AddWay(ctx context.Context, c Credential, label string) (*Way, error) {
	way, err := NewWay(ctx, s.account.Scope, c)
	if err != nil {
		return nil, err
	}
	if label != "" {
		way.public.Label = label
	}
	return way, s.Amend(ctx, func(k *Keyring) error {
		k.Ways = append(k.Ways, way.WayIn())
		return nil
	})
}

// RemoveWay removes the way in with an ID, unless it is the last that works. The
// short form that an earlier zdb showed serves too, if only one way has it.
func (s *Session) RemoveWay(ctx context.Context, id string) error {
	named := func(w WayIn) bool { return w.ID() == id || w.ID()[:shortID] == id }
	return s.Amend(ctx, func(k *Keyring) error {
		count := len(k.Ways)
		k.Ways = slices.DeleteFunc(k.Ways, named)
		switch removed := count - len(k.Ways); {
		case removed == 0:
			return fault.NotFound.Errorf("there is no way in with the id %q; list them with `zdb key ls`", id)
		case removed > 1 && len(id) == shortID:
			return fault.Invalid.Errorf("the ids of several ways in begin with %s; give a whole one from `zdb key ls`", id)
		case !slices.ContainsFunc(k.Ways, func(w WayIn) bool { return !w.Altered() }):
			return fault.Denied.Errorf("%s is the last way into the account; add another first", id)
		}
		return nil
	})
}

// ReplacePassphrases makes p the account's only passphrase. The new one is
// added and proved before the old ones go, so a crash leaves one that works.
func (s *Session) ReplacePassphrases(ctx context.Context, p *Passphrase) error {
	way, err := s.AddWay(ctx, p, "")
	if err != nil {
		return err
	}
	if err := s.enter(ctx, way); err != nil {
		return err
	}
	return s.Amend(ctx, func(k *Keyring) error {
		k.Ways = slices.DeleteFunc(k.Ways, func(w WayIn) bool { return KindOf(w.Params) == KindPassphrase && w.Verifier != way.PublicKey() })
		return nil
	})
}
