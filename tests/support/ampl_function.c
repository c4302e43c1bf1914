/* An AMPL function library. Like those of IDAES, its function takes a string first:
   blend("cube", a, b) = a^3 exp(b), and with any other name a^2 exp(b). */
#include <math.h>
#include <string.h>

#include "funcadd.h"

static real blend(arglist *al) {
    real n = strcmp(al->sa[0], "cube") ? 2 : 3, a = al->ra[0], growth = exp(al->ra[1]);
    real value = pow(a, n) * growth, slope = n * pow(a, n - 1) * growth;
    if (al->derivs) {
        al->derivs[0] = slope;
        al->derivs[1] = value;
    }
    if (al->hes) {
        al->hes[0] = n * (n - 1) * pow(a, n - 2) * growth;
        al->hes[1] = slope;
        al->hes[2] = value;
    }
    return value;
}

void funcadd(AmplExports *ae) {
    addfunc("blend", (rfunc)blend, FUNCADD_STRING_ARGS, 3, NULL);
}
