import greybox_bo.nlp.solver
from greybox_bo.errors import GreyboxError
from greybox_bo.gp.process import GaussianProcess
