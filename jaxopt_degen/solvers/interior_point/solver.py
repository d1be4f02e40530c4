from dataclasses import replace
import jax.numpy as jnp
from jax import Array, lax
from jaxopt_degen.linalg.newton import NewtonSystem
from jaxopt_degen.problems.model import Evaluation, Model, Point
from jaxopt_degen.problems.nlp import NLP
from jaxopt_degen.solution import StepKind
from jaxopt_degen.solvers.base import Progress, Solver
from jaxopt_degen.solvers.convexify import convexify
from jaxopt_degen.solvers.optimality import complementarity, violation
from jaxopt_degen.solvers.scaling import Scaled, Scaling, choose_scaling
from jaxopt_degen.status import RUNNING, Status
from jaxopt_degen.trees import record, static, select, max_abs, all_finite

K = dict(gate=3e-2, chi=0.1, kd=0.1, dmax=0.1, floor=1e-11, mu0=0.1, push=1e-2, spush=1e-2, strategy="mehrotra", corr=True,
         kmu=1e-2, amin=1e-3, nfilter=8, sigmin=1e-3, exit=0.5, damp=1e-5, tau=0.99, ratio=0.5, z0=1.0, gdrop=0.1, mumax=1e3, ref=1, thmax=1e4, al=False, yinit=0)
LOG = None

@record
class Iterate:
    x: Array
    y: Array
    s: Array
    at: Evaluation

@record
class State:
    scaling: Scaling
    it: Iterate
    anchor: Iterate
    mu: Array
    shift: Array
    gate: Array
    endgame: Array
    restoring: Array
    penalty: Array
    entry: Array
    ftheta: Array
    ff: Array
    fb: Array
    theta0: Array
    f0: Array
    fails: Array
    progress: Progress

def norm(v): return jnp.sqrt(jnp.sum(v*v))

def boundary(v, dv, tau):
    return tau / jnp.maximum(tau, jnp.max(-dv / v, initial=0.0))

def distance(P, it):
    return jnp.maximum(max_abs(it.at.stationarity(it.y)), max_abs(complementarity(P.model, it.at.rows, it.y)))

def progress(P, it, verdict, kind, length):
    return Progress(P.to_user(it.x, it.y), it.at.objective / P.scaling.objective, P.error(it.at, it.y), distance(P, it), jnp.int32(verdict), jnp.int32(kind), length)

@record
class InteriorPoint(Solver):
    globalize: bool = static(True)
    _takes = (NLP,)

    def _init(self, model, warm_start, tol):
        lb, ub = model.box
        x = model.x0 if warm_start is None else warm_start.x
        def margin(b):
            return jnp.where(jnp.isfinite(b), K["push"] * jnp.minimum(jnp.maximum(1.0, jnp.abs(b)), ub - lb), 0.0)
        x = jnp.clip(x, lb + margin(lb), ub - margin(ub))
        at = model.evaluate(x)
        scaling = choose_scaling(model, x, at)
        P = Scaled(model, scaling)
        at = scaling.apply(at)
        s = jnp.where(model.is_bound, -at.rows, jnp.maximum(-at.rows, K["spush"] * jnp.maximum(1.0, jnp.abs(at.rows))))
        s = jnp.where(P.paired, s, 1.0)
        y = jnp.where(P.paired, K["z0"] / jnp.maximum(1.0, s), 0.0)
        it = Iterate(x, y, s, at)
        zero = jnp.zeros_like(tol)
        theta = jnp.sum(jnp.abs(jnp.where(P.paired, at.rows + s, jnp.where(P.present, at.rows, 0.0))))
        big = jnp.full(K["nfilter"], jnp.inf, tol.dtype)
        return State(scaling, it, it, zero + K["mu0"], zero, zero + K["gate"], jnp.bool_(False), jnp.bool_(False), zero + 1, zero, big, big, jnp.zeros_like(big),
                     jnp.maximum(1.0, theta), at.objective, jnp.int32(0), progress(P, it, RUNNING, StepKind.NONE, zero))

    def _step(self, model, state, tol):
        P = Scaled(model, state.scaling)
        it = state.it
        x, y, s, at = it.x, it.y, it.s, it.at
        paired, general = P.paired, ~model.is_bound
        eps = jnp.finfo(x.dtype).eps
        r = state.progress.distance
        rest = state.restoring
        endgame = state.endgame | ((r < state.gate) & ~rest)
        weight = jnp.where(rest, 0.0, jnp.ones_like(r))
        def infeas(rows, s): return jnp.where(paired, rows + s, jnp.where(general & P.present, rows, 0.0))
        c = infeas(at.rows, s)
        count = jnp.maximum(jnp.sum(paired, dtype=x.dtype), 1)
        H = P.hessian(x, y, weight)
        ymax = jnp.maximum(1.0, max_abs(y))
        floor = jnp.where(endgame, K["chi"] * r, 0.0)
        st, zt = jnp.maximum(s, floor), jnp.where(paired, jnp.maximum(y, floor), 1.0)
        ratio = jnp.where(paired, st / zt, 0.0)
        size = jnp.maximum(1.0, jnp.abs(x))
        bw = jnp.where(paired, zt / st, jnp.where(P.present, eps**-3, 0.0))
        M = jnp.abs(H.diagonal()) + at.jacobian.bound_curvature(bw) + jnp.maximum(max_abs(at.gradient), max_abs(jnp.where(general, y, 0.0))).clip(1.0) / size
        least = K["floor"] * at.jacobian.scaled(jnp.ones_like(y), 1 / jnp.sqrt(M)).row_norms() ** 2 + eps**2
        delta = jnp.where(endgame, jnp.where(paired, 0.0, K["chi"] * r / ymax), jnp.minimum(K["kd"] * max_abs(c), K["dmax"]) / ymax)
        delta = jnp.where(rest, state.penalty, delta)
        delta = jnp.maximum(delta, least - ratio)
        w = jnp.where(general, jnp.where(P.present, 1 / (delta + ratio), 0.0), bw)
        system = NewtonSystem(H, at.jacobian, w)
        base = jnp.where(rest, K.get("prox",1.0)*jnp.sqrt(state.mu*state.penalty)/size**2*jnp.minimum(1.0,1/state.penalty), 0.0)
        factors, shift = convexify(system.assemble(), base, state.shift)
        stat = at.stationarity(y) - (1 - weight) * at.gradient
        pull = jnp.where(rest & general, delta * y, 0.0)
        def direction(target, ref):
            comp = jnp.where(paired, target - s * y, 0.0)
            dx, dy = system.solve(factors, base + shift, -stat, pull - c - comp / zt, ref)
            return dx, dy, jnp.where(paired, (comp - st * dy) / zt, 0.0)
        avg = jnp.sum(jnp.where(paired, s * y, 0.0)) / count
        mu = state.mu
        mumin = tol * jnp.minimum(1.0, state.scaling.objective) / 100
        infe = jnp.maximum(max_abs(stat) / ymax, max_abs(c - pull))
        second = 0.0
        if K["strategy"] == "monotone":
            for _ in range(3):
                E = jnp.maximum(jnp.maximum(max_abs(stat)/jnp.maximum(1,ymax/100), max_abs(c - pull)), max_abs(jnp.where(paired, s * y - mu, 0.0)))
                mu = jnp.where(E <= 10 * mu, jnp.maximum(jnp.minimum(0.2 * mu, mu**1.5), mumin), mu)
        else:
            _, ay, as_ = direction(0.0, 0)
            ap, ad = boundary(st, as_, 1.0), boundary(zt, jnp.where(paired, ay, 0.0), 1.0)
            aff = jnp.sum(jnp.where(paired, (s + ap * as_) * (y + ad * ay), 0.0)) / count
            sigma = jnp.clip((aff / jnp.maximum(avg, eps**3)) ** 3, K["sigmin"], 1.0)
            mu = jnp.maximum(sigma * avg, jnp.minimum(K["kmu"] * infe, mu))
            mu = jnp.clip(mu, mumin, K["mumax"])
            if K["corr"]:
                second = jnp.where(jnp.minimum(ap, ad) > K.get("corrmin", 0.1), -as_ * ay * K.get("cw",lambda a,b:a*b)(ap,ad), 0.0)
        mu = jnp.where(endgame, state.mu, mu)
        damp = K["damp"] * mu
        dx, dy, ds = direction(jnp.where(endgame, 0.0, mu + second), K["ref"])
        tau = jnp.clip(1 - mu, K["tau"], 1 - jnp.sqrt(eps))
        amax = boundary(st, ds, tau)
        az = boundary(zt, jnp.where(paired, dy, 0.0), tau)
        def measures(f, rows, s):
            cc = infeas(rows, s)
            return jnp.sum(jnp.abs(cc)), jnp.where(rest, jnp.sum(cc * cc) / (2 * state.penalty), f), -jnp.sum(jnp.log(s))
        theta, f, B = measures(at.objective, at.rows, st)
        phi = f + mu * B
        slope = jnp.where(rest, jnp.sum(c * (delta*dy + pull - c)*general) / state.penalty, jnp.sum(at.gradient * dx)) - mu * jnp.sum(ds / st)
        noise = 10 * eps * jnp.maximum(jnp.abs(f), jnp.abs(mu * B))
        tiny = max_abs(dx / size) < 10 * eps
        def trial(a):
            ft, rows = P.values(model.clip(x + a * dx))
            s1 = jnp.where(paired & general, jnp.maximum(s + a * ds, -rows), s + a * ds)
            th, ft2, Bt = measures(ft, rows, s1)
            ph = ft2 + mu * Bt
            armijo = ph - noise <= phi + 1e-8 * a * jnp.minimum(slope, 0.0)
            switching = (slope < 0) & (a * jnp.abs(slope) ** 2.3 > theta**1.1) & (theta <= 1e-4 * state.theta0)
            better = (th <= (1 - 1e-5) * theta) | (ph - noise <= phi - 1e-8 * theta)
            passes = jnp.all((th <= (1 - 1e-5) * state.ftheta) | (ph - noise <= state.ff + mu * state.fb)) & (th < K["thmax"] * state.theta0)
            ok = jnp.where(rest, armijo, passes & jnp.where(switching, armijo, better))
            return (ok | tiny) & all_finite(ft, th, ph), switching
        def search(carry):
            a = carry[0] * 0.5
            return (a, *trial(a))
        amin = jnp.where(rest | (theta <= 1e-4 * state.theta0), 1e-9, K["amin"]) * amax
        a, ok, switching = lax.while_loop(lambda cr: ~cr[1] & (cr[0] > amin), search, (2 * amax, endgame, jnp.bool_(False)))
        a = jnp.where(endgame, 1.0, jnp.where(ok, a, 0.0))
        az = jnp.where(endgame, 1.0, az)
        x1 = model.clip(jnp.where(ok, x + a * dx, x))
        at1 = P.evaluate(x1)
        s1 = jnp.where(paired & general, jnp.maximum(s + a * ds, -at1.rows), s + a * ds)
        y1 = y + jnp.where(paired, az, a) * dy
        y1 = jnp.where(paired, jnp.where(endgame, jnp.maximum(y1, 0.0), jnp.clip(y1, mu / s1 / 1e10, 1e10 * mu / s1)), y1)
        s1 = jnp.where(endgame & paired, jnp.maximum(-at1.rows, 0.0), s1)
        new = Iterate(x1, y1, s1, at1)
        r1 = distance(P, new)
        finite = all_finite(at1.objective, at1.stationarity(y1), at1.rows)
        good = endgame & finite & (r1 < K["ratio"] * r)
        anchor = select(state.endgame, state.anchor, it)
        rejected = (endgame & ~good) | ~finite
        new = select(rejected, anchor, new)
        gate = jnp.where(endgame & ~good, K["gdrop"] * jnp.minimum(state.gate, distance(P, anchor)), state.gate)
        # filter
        add = ~endgame & ~rest & (~ok | ~switching)
        push = lambda v, e: jnp.where(add, jnp.concatenate([e[None], v[:-1]]), v)
        ftheta, ff, fb = push(state.ftheta, theta), push(state.ff, f), push(state.fb, B)
        # restoration
        c1 = infeas(new.at.rows, new.s)
        v = violation(model, new.at.rows)
        viol = max_abs(v)
        crawl = ~endgame & ~rest & (~ok | (a < K.get("crawl",1e-4)))
        fails = jnp.where(endgame, state.fails, jnp.where(crawl | ~ok | ~finite, state.fails + 1, 0))
        enter = ~endgame & ~rest & (~ok | (fails >= K.get("ncrawl",3))) & (viol > K.get("vmin",1e-8))
        leave = rest & ((norm(v) <= K["exit"] * state.entry))
        penalty = jnp.where(enter, viol, state.penalty)
        mu1 = jnp.where(enter, K.get("mur",0.1) * viol, jnp.where(leave, jnp.maximum(mu, K.get("mul",1e-2)*jnp.minimum(viol,1.0)), mu))
        g = new.at.rows
        root = jnp.sqrt(g * g + 4 * mu1 * penalty)
        sr = jnp.where(g > 0, 2 * mu1 * penalty / (root + g), (root - g) / 2)
        s2 = jnp.where(enter & paired & general, sr, new.s)
        y2 = jnp.where(enter, jnp.where(paired, mu1 / s2, jnp.where(general & P.present, g / penalty, 0.0)), new.y)
        y2 = jnp.where(leave, jnp.where(paired, y2, 0.0), y2)
        stat1 = new.at.stationarity(new.y) - new.at.gradient
        flat = jnp.maximum(max_abs(stat1 * size), jnp.maximum(max_abs(jnp.where(general, c1 - penalty * new.y, 0.0)), mu))
        stuck = rest & ~leave & ((flat < K.get("inf",1e-7) * viol) | (fails >= 3))
        new = replace(new, s=s2, y=y2)
        reset = leave | (~ok & ~enter)
        ftheta = jnp.where(reset, jnp.inf, ftheta)
        unbounded = ((new.at.objective < -1e15 * jnp.maximum(1.0, jnp.abs(state.f0))) | (max_abs(new.x) > 1e19)) & jnp.all(jnp.abs(v) <= 1e-6 * jnp.maximum(1.0, new.at.jacobian.row_norms() * max_abs(new.x)))
        verdict = jnp.where(stuck, jnp.where(viol > 1e-6, Status.INFEASIBLE, Status.STALLED), jnp.where(fails >= 10, Status.STALLED, jnp.where(unbounded, Status.UNBOUNDED, RUNNING)))
        kind = jnp.where(rejected, StepKind.REJECTED, jnp.where(endgame, StepKind.STABILIZED, jnp.where(rest, StepKind.RESTORATION, StepKind.BARRIER)))
        if LOG: LOG(locals())
        return State(state.scaling, new, anchor, mu1, jnp.where(shift > 0, shift, state.shift), gate, good, (rest | enter) & ~leave, penalty,
                     jnp.where(enter, norm(v), state.entry), ftheta, ff, fb, state.theta0, state.f0, jnp.where(enter, 0, fails).astype(jnp.int32), progress(P, new, verdict, kind, a))
