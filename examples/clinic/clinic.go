package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/zdb/zdb"
)

const (
	beds         = 4
	referralTerm = 30 * 24 * time.Hour
)

var errFull = errors.New("every bed is taken; discharge someone first")

type patient struct {
	Name string `json:"_id"`
	Bed  int    `json:"bed,omitempty"` // absent once they have left
}

type note struct {
	Patient string    `json:"patient"`
	Written time.Time `json:"written"`
	Text    string    `json:"text"`
}

// A scope is the database, or a transaction on it.
func patients(scope zdb.Scope) *zdb.CollectionOf[patient] {
	return zdb.Collection[patient](scope, "patients")
}

func notes(scope zdb.Scope) *zdb.CollectionOf[note] { return zdb.Collection[note](scope, "notes") }

// prepare adds the indexes, unless they are there.
func prepare(ctx context.Context, db *zdb.DB) error {
	return errors.Join(
		patients(db).AddIndex(ctx, zdb.Index{Fields: "bed"}),
		// One patient's notes are a range of this index, which is shared without a copy.
		notes(db).AddIndex(ctx, zdb.Index{Fields: "patient,written", Covering: true}),
		notes(db).AddIndex(ctx, zdb.Index{Fields: "text", Text: true}),
	)
}

// admit gives a patient the first free bed. If two desks pick the same bed at
// once, one transaction runs again and finds it taken.
func admit(ctx context.Context, db *zdb.DB, name string) (bed int, err error) {
	err = db.Update(ctx, func(tx *zdb.Tx) error {
		bed = 1
		for p, err := range patients(tx).Find(ctx, zdb.Where("bed is not null").Sort("bed")) {
			switch {
			case err != nil:
				return err
			case p.Name == name:
				return fmt.Errorf("%s is in bed %d already", name, p.Bed)
			case p.Bed == bed:
				bed++
			}
		}
		if bed > beds {
			return errFull
		}
		if _, err := patients(tx).Put(ctx, patient{Name: name, Bed: bed}); err != nil {
			return err
		}
		return record(ctx, tx, name, fmt.Sprintf("Admitted to bed %d.", bed))
	})
	return bed, err
}

// discharge frees the bed and notes that, both or neither.
func discharge(ctx context.Context, db *zdb.DB, name string) error {
	return db.Update(ctx, func(tx *zdb.Tx) error {
		left, err := patients(tx).UpdateWhere(ctx, zdb.Where("_id = ? and bed is not null", name), zdb.Unset("bed"))
		if err != nil {
			return err
		} else if left == 0 {
			return fmt.Errorf("%s has no bed here", name)
		}
		return record(ctx, tx, name, "Discharged.")
	})
}

// record adds a note on a patient who is known.
func record(ctx context.Context, tx *zdb.Tx, name, text string) error {
	if _, err := patients(tx).Get(ctx, name); err != nil {
		return err
	}
	_, err := notes(tx).Put(ctx, note{Patient: name, Written: time.Now(), Text: text})
	return err
}

// search returns the notes that best match some words. The node sees none of them.
func search(ctx context.Context, db *zdb.DB, words string) (found []note, err error) {
	hits, err := notes(db).Search(ctx, words, zdb.All())
	for _, hit := range hits {
		found = append(found, hit.Document)
	}
	return found, err
}

// refer lets another user read one patient's notes for a time, later ones too.
// The fingerprint is theirs, as they have told it.
func refer(ctx context.Context, db *zdb.DB, name, user, fingerprint string) (zdb.Share, error) {
	if _, err := patients(db).Get(ctx, name); err != nil {
		return zdb.Share{}, err
	}
	return db.AddShare(ctx, user, zdb.ShareOptions{
		Collection:  "notes",
		Query:       zdb.Where("patient = ?", name),
		Expires:     time.Now().Add(referralTerm),
		Fingerprint: fingerprint,
	})
}

// chart returns all the notes that db can read: in a referral, one patient's.
func chart(ctx context.Context, db *zdb.DB) ([]note, error) {
	found, _, err := notes(db).Page(ctx, zdb.All().Sort("patient", "written"))
	return found, err
}
