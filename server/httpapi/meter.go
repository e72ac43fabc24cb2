package httpapi

import "sync"

// A meter takes the memory of one call from a budget. It is a server.Meter.
type meter struct {
	budget *budget
	token  tokenID

	mu sync.Mutex // guards the fields below; taken before the budget's
	// used is what the call uses, and charged what the budget gave for that.
	used, charged int64
}

// chargeFor stops at a quarter of the limit. So work on a huge volume is let in,
// but only a few such calls at a time.
func (m *meter) chargeFor(used int64) int64 { return min(used, m.budget.limit/4) }

func (m *meter) Take(bytes int64) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	charge := m.chargeFor(m.used + bytes)
	if err := m.budget.take(m.token, charge-m.charged); err != nil {
		return err
	}
	m.used += bytes
	m.charged = charge
	return nil
}

func (m *meter) Give(bytes int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.used -= bytes
	charge := m.chargeFor(m.used)
	m.budget.give(m.token, m.charged-charge)
	m.charged = charge
}

// close gives back the rest, once the call has ended.
func (m *meter) close() { m.Give(m.used) }
