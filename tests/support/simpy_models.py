"""SimPy models, as a new user would write them. Each is a function of `p` and `rng`."""

import numpy as np
import simpy


def queue(p, rng, customers=100):
    env, waits = simpy.Environment(), []
    desk = simpy.Resource(env)
    arrivals, services = rng.stream("arrivals"), rng.stream("services")

    def customer(service):
        came = env.now
        with desk.request() as turn:
            yield turn
            waits.append(env.now - came)
            yield env.timeout(service)

    def source():
        for _ in range(customers):
            yield env.timeout(arrivals.exponential(1.0))
            env.process(customer(services.exponential(p.service)))

    env.process(source())
    env.run()
    return {"wait": np.mean(waits), "cost": np.mean(waits) + 1 / p.service}


def bank(p, rng, patience=2.0):
    """Customers give up when their patience ends."""
    env, waits, lost = simpy.Environment(), [], []
    counter = simpy.Resource(env)

    def customer():
        came, service = env.now, rng.exponential(p.service)
        with counter.request() as turn:
            results = yield turn | env.timeout(patience * rng.uniform(0.5, 1.5))
            if turn in results:
                waits.append(env.now - came)
                yield env.timeout(service)
            else:
                lost.append(env.now)

    def source():
        for _ in range(20):
            env.process(customer())
            yield env.timeout(rng.exponential(1.0))

    env.process(source())
    env.run()
    return {"lost": len(lost), "wait": sum(waits) / len(waits)}


def workshop(p, rng):
    """Machines break, and take the mechanic away from other jobs."""
    env, parts, down = simpy.Environment(), [], []
    mechanic = simpy.PreemptiveResource(env)

    def machine():
        while True:
            left = rng.lognormal(0.0, 0.2)
            while left:
                began = env.now
                try:
                    yield env.timeout(left)
                    left = 0
                except simpy.Interrupt:
                    left, broke = max(left - (env.now - began), 0), env.now
                    with mechanic.request(priority=1) as turn:
                        yield turn
                        yield env.timeout(p.repair)
                    down.append(env.now - broke)
                    env.process(wear(env.active_process))
            parts.append(env.now)

    def wear(process):
        yield env.timeout(rng.weibull(1.5, scale=5))
        process.interrupt()

    def chores():
        while True:
            with mechanic.request(priority=2) as turn:
                try:
                    yield turn
                    yield env.timeout(3)
                except simpy.Interrupt:
                    pass

    for _ in range(2):
        env.process(wear(env.process(machine())))
    env.process(chores())
    env.run(until=20)
    return {"parts": len(parts), "down": sum(down)}


def station(p, rng):
    """A lorry fills the tank when it is low."""
    env, waits = simpy.Environment(), []
    tank, pumps = simpy.Container(env, p.tank, init=p.tank), simpy.Resource(env, 2)

    def car(litres):
        came = env.now
        with pumps.request() as turn:
            yield turn
            yield tank.get(litres)
            yield env.timeout(litres / 20)
        waits.append(env.now - came)

    def supply():
        while True:
            if tank.level < 45:
                yield env.timeout(8)
                yield tank.put(tank.capacity - tank.level - 1e-9)
            yield env.timeout(1)

    def source():
        cars = []
        for _ in range(20):
            yield env.timeout(rng.gamma(2, 1.0))
            cars.append(env.process(car(5 + 40 * rng.beta(2, 2))))
        yield env.all_of(cars)

    env.process(supply())
    env.run(until=env.process(source()))
    return {"wait": np.mean(waits)}


def line(p, rng):
    """Two stages with a buffer between them. The first is blocked while that is full."""
    env = simpy.Environment()
    buffer = simpy.Store(env, 2)

    def make():
        for job in range(15):
            yield env.timeout(rng.exponential(p.first, name="first"))
            yield buffer.put(job)

    def pack():
        for _ in range(15):
            yield buffer.get()
            yield env.timeout(rng.triangular(0.5, 1, 2, name="second"))

    env.run(until=env.process(make()) & env.process(pack()))
    return {"makespan": env.now}


def clinic(p, rng):
    """Urgent patients go first."""
    env, waits = simpy.Environment(), []
    doctor = simpy.PriorityResource(env)

    def patient(urgency, need):
        came = env.now
        with doctor.request(priority=urgency) as turn:
            yield turn
            waits.append((env.now - came) * (urgency == 0))
            yield env.timeout(need)

    def source():
        for _ in range(20):
            yield env.timeout(rng.exponential(1.0))
            env.process(patient(rng.choice(2, p=[0.3, 0.7]), rng.exponential(p.service)))

    env.process(source())
    env.run()
    return {"urgent_wait": sum(waits)}
