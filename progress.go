package zdb

// Progress tells how far a stage of long work has come.
type Progress struct {
	// Stage is a word for people, such as "indexing". Later versions may have others.
	Stage string
	// Database is set by work that goes through all of an account's databases.
	Database string
	// Done and Total count documents or entries, or with InBytes bytes. A Total of 0 is unknown.
	Done, Total int64
	InBytes     bool
}

// progressStep is how many entries pass between two reports.
const progressStep = 4096

func (p *Progress) advance(report func(Progress)) {
	if p.Done++; report != nil && (p.Done%progressStep == 0 || p.Done == p.Total) {
		report(*p)
	}
}

// counting returns what reports a count as this stage, or nil if report is.
func (p Progress) counting(report func(Progress)) func(done, total int64) {
	if report == nil {
		return nil
	}
	return func(done, total int64) {
		p := p
		p.Done, p.Total = done, total
		report(p)
	}
}
