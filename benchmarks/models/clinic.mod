% An emergency clinic. Triage and the call of the next patient take no time, and doctors call
% urgent patients first, then those who are back from the X-ray, then the others.
\model{
  \constant{K}{10} % seats in each waiting room
  \constant{DOCTORS}{3}

  \statevector{ \type{short}{ door, urgent, routine, xray, back, ward, idle, treating, examining } }
  \initial{ idle = DOCTORS; }

  \transition{arrive}{
    \condition{ urgent < K && routine < K }
    \action{ next->door = 1; }
    \rate{4.0}
  }
  \transition{is_urgent}{
    \condition{ door > 0 }
    \action{ next->door = 0; next->urgent = urgent + 1; }
    \weight{2} \priority{4}
  }
  \transition{is_routine}{
    \condition{ door > 0 }
    \action{ next->door = 0; next->routine = routine + 1; }
    \weight{3} \priority{4}
  }
  \transition{call_urgent}{
    \condition{ idle > 0 && urgent > 0 }
    \action{ next->idle = idle - 1; next->urgent = urgent - 1; next->treating = treating + 1; }
    \weight{1} \priority{3}
  }
  \transition{call_back}{
    \condition{ idle > 0 && back > 0 }
    \action{ next->idle = idle - 1; next->back = back - 1; next->treating = treating + 1; }
    \weight{1} \priority{2}
  }
  \transition{call_routine}{
    \condition{ idle > 0 && routine > 0 }
    \action{ next->idle = idle - 1; next->routine = routine - 1; next->examining = examining + 1; }
    \weight{1} \priority{1}
  }
  \transition{send_home}{
    \condition{ examining > 0 }
    \action{ next->examining = examining - 1; next->idle = idle + 1; }
    \rate{0.8 * examining}
  }
  \transition{send_to_xray}{
    \condition{ examining > 0 && xray < K }
    \action{ next->examining = examining - 1; next->idle = idle + 1; next->xray = xray + 1; }
    \rate{1.2 * examining}
  }
  \transition{take_xray}{
    \condition{ xray > 0 && back < K }
    \action{ next->xray = xray - 1; next->back = back + 1; }
    \rate{1.3}
  }
  \transition{admit}{
    \condition{ treating > 0 && ward < K }
    \action{ next->treating = treating - 1; next->idle = idle + 1; next->ward = ward + 1; }
    \rate{1.5 * treating}
  }
  \transition{discharge}{
    \condition{ ward > 0 }
    \action{ next->ward = ward - 1; }
    \rate{2.4}
  }
}
