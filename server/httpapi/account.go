package httpapi

import "sync"

// A meter takes the memory of one call from a budget. It implements memory.Meter.
type meter struct {
	budget *budget
	token  tokenID

	mu sync.Mutex // guards the fields below; taken before the budget's
	// used is the memory that the call uses. charged is what it holds of the budget.
	used, charged int64
}

// chargeFor caps a call's charge at a quarter of the limit. So a call on a huge volume
// can run, but only a few such calls at a time.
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

// close gives back all that the call still holds. It is called when the call has ended.
func (m *meter) close() { m.Give(m.used) }
